"""Krylov solvers and small eigenproblems. This layer knows tensors only."""

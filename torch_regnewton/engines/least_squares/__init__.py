"""Gauss-Newton iterations on a sum of squares."""

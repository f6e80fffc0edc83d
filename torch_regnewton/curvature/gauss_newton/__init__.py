"""Curvature of a network under a convex loss, read from the autograd graph."""

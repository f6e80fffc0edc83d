"""Curvature from how the gradient changed over earlier steps."""

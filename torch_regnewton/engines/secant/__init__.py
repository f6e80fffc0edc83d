"""Cheap iterations on curvature that is learned from gradients."""

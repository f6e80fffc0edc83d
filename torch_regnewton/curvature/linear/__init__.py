"""The tuned path: exact curvature of a closure whose parameters enter through one layer."""

"""The tuned path: curvature of a loss whose parameters enter through one linear layer."""

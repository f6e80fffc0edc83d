"""A generalized linear model inside a closure, solved without it."""

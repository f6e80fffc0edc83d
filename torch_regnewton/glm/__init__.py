"""Generalized linear models on fixed features. Nothing here knows of a closure."""

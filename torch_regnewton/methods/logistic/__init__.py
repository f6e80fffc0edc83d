"""Newton's method on a logistic regression's margins, for closures and for `linear_model`."""

"""A logistic regression whose labels are known, so that no closure stands in the way."""

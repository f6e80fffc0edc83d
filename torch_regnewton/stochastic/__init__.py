"""Steps for an objective that changes from one step to the next."""

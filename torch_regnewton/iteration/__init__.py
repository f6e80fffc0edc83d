"""What methods and engines build an iteration from: a model, trial points, and rounding error."""

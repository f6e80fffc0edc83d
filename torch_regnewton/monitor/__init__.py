"""What a user sees of a run: reports, warnings, TensorBoard and the progress bar."""

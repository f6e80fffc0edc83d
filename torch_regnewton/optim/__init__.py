"""The public classes: their arguments, and which method each runs, over one base."""

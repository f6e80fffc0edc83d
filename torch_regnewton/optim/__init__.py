"""The optimizers: one file a method, over one base."""

"""From a closure to loss and gradient on a flat vector: all that knows modules and ranks."""

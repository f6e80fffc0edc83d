"""The mini-batch step, with a closure or inside `watch()`, and telling a new batch from the old."""

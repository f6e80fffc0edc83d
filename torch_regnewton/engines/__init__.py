"""The ways to move the parameters, the table that chooses among them, and the verdict on a run."""

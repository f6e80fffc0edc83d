"""The saved form of an optimizer, and the migration from earlier releases."""

"""Timing, counting and tables."""

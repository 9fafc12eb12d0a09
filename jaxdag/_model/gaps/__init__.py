"""Completed copies of a table with gaps: their scores and parameters, and new values."""

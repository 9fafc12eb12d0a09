"""Searches for one graph: by score over orders or equivalence classes, and by tests."""

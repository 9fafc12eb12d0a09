"""Simulated graphs and data, and how well a result recovers them."""

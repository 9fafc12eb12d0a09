"""Where a fitted model does not fit the data."""

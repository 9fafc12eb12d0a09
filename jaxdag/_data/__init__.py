"""Files and frames to a typed, checked dataset."""

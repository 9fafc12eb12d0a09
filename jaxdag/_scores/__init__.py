"""Local scores, structure priors and background knowledge."""

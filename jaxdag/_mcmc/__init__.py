"""Markov chain Monte Carlo over DAGs: kernels, their coupling, and the one driver."""

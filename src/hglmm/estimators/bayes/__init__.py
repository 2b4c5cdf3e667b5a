"""Markov chains on the exact likelihood: the Bayesian posterior, and data cloning."""

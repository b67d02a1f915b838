"""Fits of the claim times by their counts, or by a Markov chain."""

"""Exact probabilities for any specification, by convolving the laws of counts."""

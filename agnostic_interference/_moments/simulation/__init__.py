"""Probabilities from draws of the design."""

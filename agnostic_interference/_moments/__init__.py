"""Propensities and pair probabilities: one chooser, and a folder for each engine."""

"""Randomization tests that no unit is affected, exact at any sample size."""

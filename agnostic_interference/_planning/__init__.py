"""Simulating an experiment before it is run."""

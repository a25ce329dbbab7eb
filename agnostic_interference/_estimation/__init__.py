"""Probabilities and outcomes to the contrast, its variance and the program."""

"""Measurements of speed, memory and coverage. The test suite does not run them."""

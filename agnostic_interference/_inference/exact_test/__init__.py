"""Randomization tests that no unit is affected, exact at any sample size.

A test compares the observed assignment with a *reference set* of others. It may use only the
*imputable* units: those whose outcome the hypothesis fixes in every assignment compared. A *pilot*
is a few draws from the design, from a fixed seed, on which choices that affect only power are made.
"""

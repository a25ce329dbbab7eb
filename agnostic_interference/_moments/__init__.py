"""Propensities and pair probabilities.

`chooser` picks among five engines: `binomial`, `convolution`, `fourier`, `normal` and `simulation`.
Binomial, Fourier and normal take only a term with `one_exposure`, and list its `near_pairs`.
"""

"""From the probabilities and the outcomes to bounds, p-values and the treatment effect."""

"""A formula's terms as the paper's T, R and Z: weights on units, and what makes each arm."""

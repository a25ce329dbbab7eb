"""Design and specification to unit and pair probabilities, exact or simulated."""

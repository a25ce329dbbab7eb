"""The public designs, and their one law: draws, conditional laws and moments."""

"""The analysed units: who they are, their weights, and their outcome's splits."""

"""Text to a frozen, parsed formula. Nothing here sees data, and nothing is ever executed."""

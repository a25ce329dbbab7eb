"""The public designs, and the block mechanism that all but :class:`Custom` reduce to."""

"""Every accepted form of network to one 0/1 matrix by row position."""

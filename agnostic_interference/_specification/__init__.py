"""Formula, networks and data to the paper's T, R and Z, as counts over sets of units."""

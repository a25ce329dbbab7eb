"""The moments of a dose (ours): a weighted count of the treated, or an assigned saturation."""

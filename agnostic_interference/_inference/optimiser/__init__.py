"""The program behind the bound, and a proven upper bound on its maximum."""

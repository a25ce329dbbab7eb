"""What the user gives (frames, the formula, networks), read into typed arrays by row."""

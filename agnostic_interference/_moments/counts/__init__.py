"""The usual case, made fast: one count of treated neighbours, and perhaps the own treatment."""

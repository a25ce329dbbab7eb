"""The inference methods, behind one protocol and one registry."""

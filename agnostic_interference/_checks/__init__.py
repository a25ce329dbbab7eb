"""Every guard on the design and on the data's relation to it, behind one registry."""

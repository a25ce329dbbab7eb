"""Approximate pair tables for one exposure, by a normal correction to independent coins."""

"""Kriging, and where to put its points."""

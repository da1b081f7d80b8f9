"""Schemes that judge reliability on kriging models of the constraints."""

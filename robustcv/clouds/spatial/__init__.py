"""Thinning, searching and fitting the surface of one cloud."""

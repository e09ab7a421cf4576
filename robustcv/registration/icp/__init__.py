"""Iterative closest points: correspondences, residual rows, and the loops over them."""

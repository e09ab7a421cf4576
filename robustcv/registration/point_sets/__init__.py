"""Clouds that are matched point to point, not surface to surface."""

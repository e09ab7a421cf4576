"""Sketching operators, and randomised linear algebra on them."""

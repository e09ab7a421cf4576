"""Robust matrices: l1 low rank, column selection and subspaces."""

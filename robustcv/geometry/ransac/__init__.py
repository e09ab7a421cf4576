"""Robust estimation from matches that are mostly wrong."""

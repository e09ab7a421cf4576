"""Measuring the evidence for a pose, and deciding on it."""

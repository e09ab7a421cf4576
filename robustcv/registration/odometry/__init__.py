"""Odometry: each sweep of a moving sensor is registered on a map of the earlier ones."""

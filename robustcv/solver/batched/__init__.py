"""Many right-hand sides at once."""

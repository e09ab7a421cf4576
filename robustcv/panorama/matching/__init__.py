"""Which photos overlap, and their precise matches."""

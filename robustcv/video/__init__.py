"""The background and foreground of a video."""

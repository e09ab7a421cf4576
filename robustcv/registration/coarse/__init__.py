"""Rough poses, from the start or from matched features."""

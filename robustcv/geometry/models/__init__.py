"""The kinds of transform that can be fitted."""

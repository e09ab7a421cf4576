"""Fitting the rule that gives a registration its confidence."""

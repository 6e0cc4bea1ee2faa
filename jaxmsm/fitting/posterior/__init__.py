"""Draws from the posterior distribution of a fit's parameters."""

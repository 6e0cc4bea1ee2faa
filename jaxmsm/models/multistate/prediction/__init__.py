"""Probabilities, times in states and other functions of a fitted model."""

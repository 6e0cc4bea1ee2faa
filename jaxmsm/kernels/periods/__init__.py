"""Runs of segments whose log rates each depend on one period, and their derivatives by period."""

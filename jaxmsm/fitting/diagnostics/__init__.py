"""Checks of a fit: influence, prevalence and the Pearson test."""

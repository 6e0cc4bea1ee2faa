"""Checks of a fit: decoding, influence, prevalence and the Pearson test."""

"""A multistate model on a population: simulated data, and the expected information."""

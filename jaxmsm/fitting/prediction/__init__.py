"""The predictions of a fit, with their intervals."""

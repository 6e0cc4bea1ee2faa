"""Finding the maximum: starts, solvers, penalties, variances, and what went wrong."""

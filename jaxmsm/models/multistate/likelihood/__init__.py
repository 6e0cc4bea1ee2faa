"""The arrays of a multistate model, and its log-likelihood as a sum of terms."""

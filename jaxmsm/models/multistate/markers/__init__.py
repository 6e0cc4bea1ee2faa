"""A multistate model with the effects of genetic markers added, for screens."""

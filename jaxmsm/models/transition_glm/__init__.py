"""The family of transition models with a covariate that is measured with error."""

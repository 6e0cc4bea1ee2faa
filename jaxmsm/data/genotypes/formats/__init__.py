"""The readers of each format of genotypes."""

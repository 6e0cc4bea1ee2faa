"""Tests of the rare variants in each gene, or other set, together."""

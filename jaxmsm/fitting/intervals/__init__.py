"""Tests and profile intervals on the parameters of a fit."""

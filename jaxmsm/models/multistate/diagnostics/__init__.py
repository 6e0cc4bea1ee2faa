"""Decoding, forecasts for one subject, and checks of a multistate fit."""

"""Simulating and fitting many data sets of one study, and what is reported of them."""

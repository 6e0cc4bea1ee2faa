"""Panels from tables of other shapes: a row for each subject, or for each interval."""

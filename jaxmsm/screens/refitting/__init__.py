"""Fits with a marker in the model, for hits and for markers with strong effects elsewhere."""

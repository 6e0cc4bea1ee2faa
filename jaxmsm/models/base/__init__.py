"""The protocol: what a model family provides, and the parts that all families share."""

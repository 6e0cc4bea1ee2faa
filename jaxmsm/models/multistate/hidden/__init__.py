"""States that are misread, or show only through a measurement."""

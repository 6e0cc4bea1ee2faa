"""From the rows of a panel to checked histories and their segments, in NumPy."""

"""Many fits of one model: the bootstrap, and the results of a batch."""

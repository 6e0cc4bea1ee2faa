"""What a GPU would run, from XLA's GPU compiler, and a model of its time. No card is needed."""

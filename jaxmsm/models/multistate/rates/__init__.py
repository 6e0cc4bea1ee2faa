"""The models of the rates: log-linear in `Markov`, and any function in `Custom`."""

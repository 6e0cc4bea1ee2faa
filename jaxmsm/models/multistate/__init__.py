"""The family of continuous-time multistate models: `Markov`, `Custom`, `Hidden` and `Mixture`."""

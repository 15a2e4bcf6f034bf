"""The search for the posterior's modes, from which the chains start."""

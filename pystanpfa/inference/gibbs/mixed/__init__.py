"""The sampler of the mixed model. `chain` has the order of its moves."""

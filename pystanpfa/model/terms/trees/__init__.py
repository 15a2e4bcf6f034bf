"""A tree that is not known: a sample of trees, or sequences to infer it from."""

"""Inferring the tree from sequences, in the same chains as the factors."""

"""Matching a table's rows, and any sequences, to the tips of the tree."""

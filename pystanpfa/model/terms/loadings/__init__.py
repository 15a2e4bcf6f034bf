"""The factors' loadings."""

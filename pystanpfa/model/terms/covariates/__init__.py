"""Columns that predict the traits."""

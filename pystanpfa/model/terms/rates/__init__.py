"""Rates of evolution that vary among clades and branches."""

"""Counting factors: those that a fit is given, and those that it then has in effect."""

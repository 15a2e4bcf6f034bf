"""The noise: what no taxon inherits, and no two traits share."""

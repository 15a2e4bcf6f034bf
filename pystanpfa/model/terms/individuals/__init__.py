"""Several individuals of one taxon."""

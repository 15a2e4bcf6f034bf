"""Noise that moves several traits of one taxon together, and is not inherited."""

"""The moves for traits that also evolve on their own. Each serves several terms at once."""

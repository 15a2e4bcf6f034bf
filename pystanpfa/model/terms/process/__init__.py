"""How the factors, and any own evolution, change along the tree."""

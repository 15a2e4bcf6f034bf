"""What the tree starts from: a prior for the factors, or an intercept for each trait."""

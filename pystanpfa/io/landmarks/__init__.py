"""Reading landmarks, and aligning them."""

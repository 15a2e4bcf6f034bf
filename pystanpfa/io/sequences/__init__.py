"""Reading aligned DNA."""

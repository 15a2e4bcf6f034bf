"""What every reader shares: a file as text, its cells and statements, and names."""

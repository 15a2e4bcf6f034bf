"""What every reader shares: a file as text, its format, cells and statements, and names."""

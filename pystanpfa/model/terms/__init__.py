"""The built-in terms, a folder each."""

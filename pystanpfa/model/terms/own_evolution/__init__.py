"""Each trait's own evolution, which no factor shares."""

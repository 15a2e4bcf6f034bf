"""Reading the instructions of a run."""

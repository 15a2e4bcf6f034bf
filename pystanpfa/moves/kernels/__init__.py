"""The paper's tuned sweep, and the compiled draws that it is made of."""

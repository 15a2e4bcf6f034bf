"""NUTS on the Stan programs: packing, coordinates, tuning and the two engines."""

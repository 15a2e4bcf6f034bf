"""Data drawn from the model. It uses no term's code, so that it can check them."""

from .traits import Simulation, random_tree, simulate

__all__ = ["Simulation", "random_tree", "simulate"]

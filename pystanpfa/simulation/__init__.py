"""Data drawn from the model. It uses no term's code, so that it can check them."""

from .traits import Simulation, simulate
from .trees import random_tree

__all__ = ["Simulation", "random_tree", "simulate"]

"""The likelihood: the passes over the tree, compiled by Numba, and their inputs."""

"""The joint Gibbs sampler."""

from .sampler import GibbsSampler, supports

__all__ = ["GibbsSampler", "supports"]

"""Bayesian phylogenetic factor analysis.

Names are imported on first use, so that ``import pystanpfa`` stays quick.
"""

from lazy_loader import attach_stub as _attach_stub

__version__ = "0.1.0"

# The names are listed in `__init__.pyi`.
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)

"""A model is a list of terms, and each term has one home in `terms/`.

Names are imported on first use, so that `--help` can read the terms' options without NumPy.
"""

from lazy_loader import attach_stub as _attach_stub

# The names are listed in `__init__.pyi`.
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)

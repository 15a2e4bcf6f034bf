"""The options of the variation within taxa."""

from ....base.option import COUNT
from ...options import of_mixed

OPTIONS = (of_mixed("within_factors", COUNT, "Mixed: the factors in which individuals differ.", 1),)

"""The options of the traits' own evolution."""

from ....base.option import NUMBER
from ...options import of_mixed

OPTIONS = (of_mixed("own_scale", NUMBER, "Mixed: the prior scale of own evolution's sd.", 1),)

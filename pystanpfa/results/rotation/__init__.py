"""Other ways to express each draw's factors, and the advice on which of them to use."""

from .advice import is_prior_advised, separated_by, with_one_switching_finding
from .bases import ROTATIONS, check_rotation
from .records import rotated, unrotated
from .table import identification_table

__all__ = [
    "ROTATIONS",
    "check_rotation",
    "identification_table",
    "is_prior_advised",
    "rotated",
    "separated_by",
    "unrotated",
    "with_one_switching_finding",
]

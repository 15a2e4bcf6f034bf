"""Whether a fit's model suits its data. docs/checks.md explains each check."""

from .findings import CHECK_KINDS, MIXED_MODEL, check_findings
from .result import MISFIT
from .table import checks_table

__all__ = ["CHECK_KINDS", "MISFIT", "MIXED_MODEL", "check_findings", "checks_table"]

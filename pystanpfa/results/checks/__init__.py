"""Whether a fit's model suits its data. docs/checks.md explains each check."""

from .table import checks_table
from .warning import check_warning, is_check_warning, split_warning

__all__ = ["check_warning", "checks_table", "is_check_warning", "split_warning"]

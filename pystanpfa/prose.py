"""Counts and lists as they stand in a sentence."""

from collections.abc import Sequence


def counted(count: int, one: str, many: str = "") -> str:
    """Such as "1 factor" and "3,691 taxa"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def joined(items: Sequence[str], last: str = "and") -> str:
    """Such as "a, b and c"."""
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)

"""The largest inputs accepted, so that a wrong file is refused before it fills the memory."""

from ..errors import InputError

MAX_FILE_BYTES = 1_000_000_000
MAX_TAXA = 1_000_000
MAX_TRAITS = 200_000
MAX_CELLS = 25_000_000
MAX_LEVELS = 100
MAX_TREES = 1_000_000
MAX_TIPS_IN_SAMPLE = 20_000_000


def check_limit(
    count: int, most: int, what: str, where: str, cure: str = "Use a part of the data."
) -> None:
    """Refuse `count` of `what` if that is more than `most`."""
    if count > most:
        raise InputError(f"{where}: {count:,} {what} are more than the limit of {most:,}. {cure}")

"""Why no export takes sequences. The command line says so too, without a numerical library."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    from ..data import Data

NO_SEQUENCES = (
    "Stan cannot sample trees, so it cannot be given sequences. Fit them first, and give that "
    "fit's trees.nex as a sample of trees, without the sequences."
)


def refuse_sequences(data: Data) -> None:
    if data.sequences:
        raise InputError(NO_SEQUENCES)

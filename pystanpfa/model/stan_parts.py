"""What a term of the model adds to a Stan program."""

from typing import NamedTuple


class StanParts(NamedTuple):
    """Lines of Stan for each place in a program. They may be `#include` lines.

    Attributes:
        local: For an inner block of `transformed parameters`, which is not written with the draws.
        jacobian: For the end of the `model` block: the log Jacobians of what `transformed` makes.
        title: The comment that opens the program.
    """

    parameters: str = ""
    local: str = ""
    model: str = ""
    functions: str = ""
    data: str = ""
    transformed: str = ""
    generated: str = ""
    title: str = ""
    jacobian: str = ""

    def then(self, other: "StanParts") -> "StanParts":
        """These lines followed by the other's, in each place."""
        return StanParts(*("\n".join(filter(None, pair)) for pair in zip(self, other, strict=True)))

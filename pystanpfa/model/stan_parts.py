"""What a term of the model adds to a Stan program."""

from typing import NamedTuple


class StanParts(NamedTuple):
    """Lines of Stan for each place in a program. They may be `#include` lines.

    Attributes:
        parameters, model, functions, data: For the blocks of those names.
        local: For an inner block of `transformed parameters`, which is not written with the draws.
            A term's contribution to the likelihood goes here.
        transformed, generated: For `transformed parameters` and `generated quantities`.
        title: The comment that opens the program.
        jacobian: For the end of the `model` block: the log Jacobians of what `transformed` makes.

    Examples:
        >>> import pystanpfa as pfa
        >>> parts = pfa.StanParts(parameters="real shift;", local="tip_mean += shift;")
        >>> parts.then(pfa.StanParts(model="shift ~ normal(0, 1);")).model
        'shift ~ normal(0, 1);'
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

"""The protocol of a term: all that the samplers, the results and the report ask of one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..base.arrays import Floats, Ints
from ..data import Data
from ..likelihood.draw import Draw
from .parameters import Parameter
from .stan_parts import StanParts

if TYPE_CHECKING:
    from ..likelihood.gaussian import Gaussian
    from ..moves.interwoven.workspace import Workspace
    from ..moves.sweep import Move
    from .specification import Model
    from .survey import Survey

__all__ = ["CoreTerm", "Draw", "Draws", "Quantities", "Term", "Values", "overrides"]

Values = Mapping[str, Any]


class Quantities(NamedTuple):
    """A table before it is summed up. The fit adds the mean, sd, 95% interval and P(> 0).

    Attributes:
        labels: The table's first columns, each with an entry for every quantity.
        draws: (draw, quantity).

    Examples:
        >>> import numpy as np
        >>> import pystanpfa as pfa
        >>> pfa.Quantities({"group": ["island", "mainland"]}, np.ones((400, 2))).draws.shape
        (400, 2)
    """

    labels: Mapping[str, Any]
    draws: Floats


class Draws(Protocol):
    """A finished fit, as a term sees it."""

    @property
    def data(self) -> Data: ...

    @property
    def model(self) -> Model: ...

    @property
    def converged(self) -> bool: ...

    @property
    def reported(self) -> dict[str, NDArray[Any]]:
        """Each parameter's draws (chain, draw, ...), under any rotation."""
        ...

    def flat(self, name: str, positions: Ints | slice = ...) -> NDArray[Any]:
        """A parameter's draws (draw, ...) before any rotation, with the chains end to end."""
        ...

    def trees_at(self, positions: Ints | slice = ...) -> Ints: ...


class Term:
    """One part of a model. Extend this class, and pass an instance to `fit(terms=[...])`.

    A term needs a `name`, `parameters` that each have a prior, and `contribute`. The default
    sampler can then fit it, and every result knows it. `stan_parts` lets Stan fit it too.

    Attributes:
        name: What messages and stored files call it. No two terms of a model share one.
        kept_latent: For the built-in terms: latent values that `contribute` reads beside the
            parameters. They are kept with only some of the draws.

    Examples:
        >>> import numpy as np
        >>> import pystanpfa as pfa
        >>> from scipy import stats
        >>> class SlowStart(pfa.Term):
        ...     name = "slow start"
        ...
        ...     def parameters(self, data):
        ...         return [pfa.Parameter("early_rate", prior=stats.lognorm(1))]
        ...
        ...     def contribute(self, gaussian, draw):
        ...         is_early = gaussian.tree.depths < gaussian.tree.height / 2
        ...         gaussian.multiply_branches(np.where(is_early, draw["early_rate"], 1))
        >>> data = pfa.simulate(20, 2, 1, seed=1).data
        >>> fit = pfa.fit(data, n_factors=0, terms=[SlowStart()], seed=1)
        >>> "early_rate" in fit.summary().index
        True
    """

    name: ClassVar[str] = ""
    kept_latent: ClassVar[tuple[str, ...]] = ()

    def check(self, data: Data) -> None:
        """Raise `InputError` if the term does not suit these data."""

    def parameters(self, data: Data) -> Iterable[Parameter]:
        """What it adds to each draw."""
        return ()

    def log_prior(self, data: Data, values: Values) -> dict[str, Floats]:
        """Each parameter's log prior density, up to a constant. By default, from its `prior`.

        The values are those of one draw, or begin with further axes, which the result keeps.
        Override it for a prior in which parameters depend on each other. Each `prior` then gives
        only its parameter's bounds and start, and draws from the prior need `draw_prior` too.
        """
        return {
            each.name: each.log_prior(values[each.name])
            for each in self.parameters(data)
            if each.prior is not None and each.size and np.any(each.free)
        }

    def draw_prior(self, data: Data, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Independent draws (draw, ...) of its parameters. By default, from each one's `prior`."""
        return {
            each.name: each.draw_prior(count, rng)
            for each in self.parameters(data)
            if each.prior is not None
        }

    def start(self, data: Data, survey: Survey) -> dict[str, Floats]:
        """Where the search for modes begins. By default, at the median of each `prior`."""
        return {
            each.name: np.where(each.free, np.full(each.shape, each.prior.median()), each.fixed)
            for each in self.parameters(data)
        }

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        """Add its part to the Gaussian description of one draw.

        `draw[name]` is the value of one of its own parameters. Of `gaussian`, it may read `data`,
        `tree` and `process_value` (None under Brownian motion), and call `add_mean`,
        `multiply_noise`, `multiply_branches` and `add_tip_loadings`. It makes the same calls at
        every draw.
        """

    def moves(self, chain: Workspace) -> Iterable[Move]:
        """Moves that are tuned for it. A parameter that no move updates gets a general one.

        `chain` is not part of the public interface, so this is for the built-in terms.
        """
        return ()

    def to_reported(self, data: Data, values: Values) -> dict[str, Any]:
        """The values that change when a scale that it leaves free is fixed. The likelihood stays.

        The values, with any latent ones, are those of one draw or begin with further axes. This
        is for the built-in terms.
        """
        return {}

    def to_sampled(self, data: Data, values: Values) -> dict[str, Any]:
        """Undo `to_reported`. The priors are stated for these values."""
        return {}

    def stan_parts(self, data: Data) -> StanParts | None:
        """Its Stan code, or None if it has none.

        The lines in `local` do what `contribute` does. They add to `tip_mean` (taxon, trait),
        multiply `noise_multiplier` (taxon, trait) and `branch_multiplier` (node), or set
        `tip_loadings`.
        """
        return None

    def stan_data(self, data: Data) -> dict[str, Any]:
        """The values of the variables that its Stan code declares as data."""
        return {}

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        """The parameters that its Stan code declares, at these values of `parameters`."""
        return {x.name: values[x.name] for x in self.parameters(data) if x.name in values}

    def tables(self, draws: Draws) -> Mapping[str, Quantities]:
        """Its own tables, by name. `draws.flat(name)` gives a parameter's draws (draw, ...)."""
        return {}

    def describe(self, data: Data) -> str:
        """Its sentences in a methods paragraph."""
        return f'The model also had a term of our own, "{self.name}".'


class CoreTerm(Term):
    """A term that the tuned moves and the shipped Stan blocks were written for.

    Any other reaches both samplers through its contribution to the Gaussian description alone.

    Attributes:
        stan_helpers: The variables of its Stan code that are no parameters of the model.
    """

    stan_helpers: ClassVar[Sequence[str]] = ()

    def applies(self, data: Data) -> bool:
        """Whether a model has this term on these data."""
        return True

    def start(self, data: Data, survey: Survey) -> dict[str, Floats]:
        return {}

    @property
    def code(self) -> StanParts:
        """Its Stan code, where that is the same for all data."""
        return StanParts()

    def stan_parts(self, data: Data) -> StanParts:
        return self.code

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        return {}

    def describe(self, data: Data) -> str:
        return ""

    def describe_in_a_users_program(self, data: Data) -> str:
        """What stays true of it in a program whose process and priors may have been changed."""
        return ""


def overrides(term: Term, method: str) -> bool:
    """Whether the term's class has its own version of this method."""
    return getattr(type(term), method) is not getattr(Term, method)

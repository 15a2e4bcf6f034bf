"""Holding the further terms' Stan code to their Python, before any time goes into a fit.

Results are computed from the Python, so a fit whose two halves differed would be wrong in silence.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ...base.arrays import Floats
from ...base.progress import Progress
from ...base.streams import Stream
from ...data import Data
from ...errors import InputError, listed
from ...model import Model, Term
from ...model.likelihood import Likelihood
from ...moves.slices import log_jacobian
from ..settings import Settings
from .coordinates import mode_at
from .engine import Engine, Point, StanOutput
from .engines import open_engine
from .output import Decoder, as_sampled
from .programs import assemble
from .refusals import UnsupportedError

_MOST_TREES = 5
# CmdStan's files round the parameters.
_TOLERANCE = 1e-6


def check_stan_code(
    data: Data, model: Model, settings: Settings, progress: Progress | None
) -> None:
    """Compare the likelihood at one arbitrary point, and each term's prior between two."""
    rng = settings.rng(Stream.PROGRAM_CHECKS)
    loadings = rng.normal(size=(model.n_factors, data.n_traits)) * model.free_loadings(data)
    plain = replace(model, rotation_invariant=False)
    program, stan_data, _ = assemble(data, plain, settings, mode_at(data, loadings))
    names = listed(term.name for term in model.further_terms)
    try:
        if settings.engine == "cmdstan":
            from .cmdstan import build

            build(program, progress)
        engine = open_engine(settings.engine, program, stan_data, settings.stan_seed)
        output = engine.anywhere(rng)
        draw = Decoder(data, model, program, stan_data).decode(output).at(0, 0)
    except UnsupportedError:
        raise
    except InputError as error:
        raise InputError(
            f"Stan cannot run the program with the code of {names} in it, which "
            f"pystanpfa.stan_program shows whole. {error}"
        ) from None
    draw = as_sampled(data, model, draw)
    likelihood = Likelihood(data, model)
    for tree, theirs in enumerate(_of_trees(output)[:_MOST_TREES]):
        ours = likelihood.integrated(replace(draw, values={**draw.values, "tree": tree}))
        if not _same(ours, theirs):
            raise InputError(
                f"the Stan code of {names} gives another likelihood than `contribute` does: "
                f"{theirs:.6g} against {ours:.6g}, at one point. Make its `local` lines do the "
                "same."
            )
    elsewhere = engine.anywhere(rng).point(engine.parameters, 0)
    for term in model.terms:
        _check_prior(term, data, engine, output.point(engine.parameters, 0), elsewhere)


def _check_prior(term: Term, data: Data, engine: Engine, here: Point, elsewhere: Point) -> None:
    """It is passed over where Stan samples other coordinates than the term's parameters."""
    parameters = [each for each in term.parameters(data) if each.size]
    if not all(each.name in here and np.all(each.free) for each in parameters):
        return

    def difference(point: Point) -> tuple[float, float]:
        """Stan's log density, and what it has besides the likelihood and this term's prior."""
        ours = float(sum(term.log_prior(data, point).values()))
        for each in parameters:
            ours += log_jacobian(point[each.name], *each.prior.support())
        ours += float(logsumexp(_of_trees(engine.replay([point]))))
        theirs = engine.inspect(point)[0]
        return theirs, theirs - ours

    size, before = difference(here)
    _, after = difference({**here, **{each.name: elsewhere[each.name] for each in parameters}})
    if not abs(after - before) <= _TOLERANCE * (1 + abs(size)):
        raise InputError(
            f'the Stan code of "{term.name}" gives its parameters another prior than they have in '
            "Python. State the same prior in its `model` lines, and declare them with that "
            "prior's bounds."
        )


def _of_trees(output: StanOutput) -> Floats:
    return output.variables["tree_log_likelihood"][0, 0].ravel()


def _same(first: float, second: float) -> bool:
    return bool(np.isclose(first, second, rtol=_TOLERANCE, atol=_TOLERANCE))

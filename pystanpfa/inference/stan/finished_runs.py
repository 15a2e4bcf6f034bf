"""Draws that CmdStan made elsewhere: checked against their program and data, and decoded."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...base.findings import Finding
from ...data import Data
from ...errors import InputError
from ...model import Model
from ..draws import RawDraws, latent_indices
from .csv_files import ChainFile, as_output, join_chains
from .engine import Engine, StanOutput
from .engines import open_engine
from .output import Decoder
from .refusals import UnsupportedError
from .source import Program, stan_tokens
from .user_program import has_standard_likelihood, other_likelihood, unknown_process

_DRAWS_CHECKED = 12
_LEAST_TOLERANCE = 1e-3


def decode_chains(
    data: Data,
    model: Model,
    program: Program,
    stan_data: Mapping[str, Any],
    chains: Sequence[ChainFile],
    *,
    own_program: bool,
    foreign: Callable[[Path], InputError],
) -> tuple[RawDraws, list[Finding]]:
    """The draws, and any warning on them. `foreign` gives the error for a file of another model."""
    decoder = partial(Decoder, data, model, program, stan_data, own_program)

    def checked_on(name: str) -> RawDraws:
        engine = cache(partial(open_engine, name, program, stan_data))
        for chain in chains:
            # Only a random number in `transformed data` makes the seed matter.
            if not any(_comes_from(engine(seed), chain) for seed in (chains[0].seed, chain.seed)):
                raise foreign(chain.path)
        return decoder((name, chains[0].seed)).decode(join_chains(chains))

    try:
        return checked_on("embedded"), []
    except UnsupportedError:
        from .cmdstan import has_cmdstan

    # The likelihood in the files can vouch for them too, which needs no engine and no build.
    output = join_chains(chains)
    raw = decoder().decode(output)
    figures = min(chain.significant_figures for chain in chains)
    if _likelihood_agrees(data, model, output, raw, figures):
        return raw, []
    if has_cmdstan():
        raw = checked_on("cmdstan")
        if _likelihood_agrees(data, model, output, raw, figures):
            return raw, []
        if not raw.branches:
            raise unknown_process(program.path, model, "does not say how its factors evolve")
        return raw, [other_likelihood(program.path, model)]
    cure = "Install CmdStan here"
    if not raw.branches and "saved_branches" in stan_tokens(program.code):
        cure += ", or sample again with save_branches set to 1 in the data"
    raise InputError(
        f"the draws in {chains[0].path} do not have the built-in likelihood of these data. Either "
        f"{program.path} has its own, or they are draws of other data. Only CmdStan can tell, as "
        f"the embedded engine cannot run this program. {cure}."
    )


def _comes_from(engine: Engine, chain: ChainFile) -> bool:
    """Whether the file's log densities are this model's. Column names cannot tell data apart."""
    checked = chain.table[latent_indices(len(chain.table), _DRAWS_CHECKED)]
    try:
        output = as_output(chain.columns, checked[None])
        points = [output.point(engine.parameters, 0, draw) for draw in range(len(checked))]
    except (KeyError, ValueError):
        return False
    gaps = []
    rounding = 0.0
    for point, written in zip(points, output.stats["lp__"][0], strict=True):
        density, position, gradient = engine.inspect(point)
        # Rounding can put a draw of the right model just outside its bounds.
        if np.isfinite(density):
            gaps.append(density - written)
            rounding = max(rounding, abs(written) + np.abs(gradient) @ (1 + np.abs(position)))
    tolerance = _LEAST_TOLERANCE + rounding * 10.0 ** (1 - chain.significant_figures)
    # Versions of Stan may leave out different constants, so only the changes are compared.
    return 2 * len(gaps) > len(checked) and bool(np.ptp(gaps) <= tolerance)


def _likelihood_agrees(
    data: Data, model: Model, output: StanOutput, raw: RawDraws, figures: int
) -> bool:
    """Whether each chain's first draw has the likelihood that the rest of a fit assumes."""
    if (written := output.variables.get("tree_log_likelihood")) is None:
        return False
    rounding = (np.abs(written).max() + 10 * data.observed.sum()) * 10.0 ** (1 - figures)
    return all(
        has_standard_likelihood(
            data, model, output, raw.at(chain, 0), chain, _LEAST_TOLERANCE + rounding
        )
        for chain in range(raw.n_chains)
    )

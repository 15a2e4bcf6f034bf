"""The shipped programs for plain CmdStan: their data with no pilot, and their draws as a fit."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from stanio.json import process_dictionary

from ..analysis import checked, model_and_settings, warn_about
from ..data import Data
from ..errors import InputError, listed
from ..fits import Fit
from ..inference.settings import Settings
from ..inference.stan.coordinates import mode_at
from ..inference.stan.csv_files import chain_files, read_chain
from ..inference.stan.data_block import StanData
from ..inference.stan.finished_runs import decode_chains
from ..inference.stan.programs import assemble
from ..inference.stan.source import Program, get_include, read_program
from ..inference.stan.user_program import check_declared_data, preflight_elsewhere
from ..inference.units import unit_findings
from ..inference.verdict import conclude
from ..model import Model, OrnsteinUhlenbeck
from ..results.assembly import record_of
from .as_fitted import as_fitted, check_model_is_named

# What `fit` takes about sampling, which here is the user's to decide.
SAMPLING = tuple(x.name for x in fields(Settings) if x.name not in ("program", "extra_data"))


def stan_data(data: Data, n_factors: int | None = None, **keywords: Any) -> dict[str, Any]:
    """The data of a shipped Stan program, for cmdstanpy or any other interface to Stan.

    No pilot runs, and the same arguments give the same data. `read_cmdstan` reads the draws.

    Args:
        data: What `load` returned.
        n_factors: The number of factors. It may be left out if `model` names one that learns it.
        **keywords: Those of `fit` that describe the model, such as `model`, `prior` and `process`.
            For a program that you have edited, also give `program`, with any `extra_data` and
            `rotation_invariant`.

    Returns:
        A dict of numbers and nested lists, which `json.dump` can write.

    Examples:
        >>> import pystanpfa as pfa
        >>> data = pfa.simulate(30, 5, standardize="each", seed=1).data
        >>> values = pfa.stan_data(data, 2)
        >>> values["N"], values["P"], values["K"]
        (30, 5, 2)
    """
    return dict(process_dictionary(plain_inputs(data, *_model(data, n_factors, keywords))[1]))


def stan_program(data: Data, n_factors: int | None = None, **keywords: Any) -> str:
    """The Stan program that reads `stan_data` of the same arguments, as one text with no includes.

    It covers the models that have no shipped file, such as those with covariates or individuals.

    Examples:
        >>> import pystanpfa as pfa
        >>> data = pfa.simulate(30, 5, standardize="each", seed=1).data
        >>> code = pfa.stan_program(data, 2, process="eb")
        >>> "decay" in code
        True
    """
    return plain_inputs(data, *_model(data, n_factors, keywords))[0].code


def read_cmdstan(draws: Any, data: Data, n_factors: int | None = None, **keywords: Any) -> Fit:
    """The fit that CmdStan's draws make, when it ran on `stan_data(data, n_factors, **keywords)`.

    The loadings are rotated, their signs are fixed, and convergence is judged, all as in `fit`.

    Args:
        draws: The `CmdStanMCMC` from cmdstanpy, its CSV files, or their folder.
        data: What `load` returned.
        n_factors: The number of factors, if it was given to `stan_data`.
        **keywords: The same as were given to `stan_data`.

    Raises:
        InputError: If a file is cut short, or holds draws of another model or other data.

    Examples:
        Once CmdStan has written its files to the folder "draws":

        >>> import pystanpfa as pfa
        >>> data = pfa.simulate(30, 5, standardize="each", seed=1).data
        >>> fit = pfa.read_cmdstan("draws", data, 2)  # doctest: +SKIP
    """
    result = read_plain(draws, data, *_model(data, n_factors, keywords))
    warn_about(result)
    return result


def plain_inputs(data: Data, model: Model, settings: Settings) -> tuple[Program, StanData]:
    """The program and its data, in coordinates that need no pilot."""
    return _inputs(*as_fitted(data, model), settings)


def _inputs(data: Data, model: Model, settings: Settings) -> tuple[Program, StanData]:
    if len(data.trees) > 1 and model.trees == "pooled":
        raise InputError(
            f"the data have {len(data.trees):,} trees, and one run of Stan cannot pool them. Let "
            'the traits weigh the trees (trees="joint", or --trees joint), take one with '
            "data.with_tree(index), or use export-stan, which writes a run for each."
        )
    # Coordinates that remove rotations can trap a chain that starts at random, so the loadings are
    # sampled as they are. That also keeps any prior that a user may write.
    axes = np.eye(model.n_factors, data.n_traits)
    plain = replace(model, rotation_invariant=False)
    mode = mode_at(data, axes)
    program, values, _ = assemble(data, plain, settings, mode, shortcut=False)
    values |= {name: np.zeros_like(values[name]) for name in ("basis_left", "basis_right")}
    if settings.program is not None:
        check_declared_data(program, values, model, settings.extra_data)
    if model.process.is_brownian:
        # Brownian motion reads no prior, so the same data can also suit ornstein_uhlenbeck.stan.
        values["process_prior"] = OrnsteinUhlenbeck().stan_prior()
    return program, values


def read_plain(draws: Any, data: Data, model: Model, settings: Settings) -> Fit:
    """`read_cmdstan`, for a model and settings that are already made. It issues no warning."""
    data, model = as_fitted(data, model)
    program, values = _inputs(data, model, settings)
    if not (chains := [read_chain(path) for path in chain_files(draws)]):
        raise InputError(
            "there is no CSV file of CmdStan's draws among those given. Name the files that the "
            "sampler wrote, or their folder."
        )
    is_own = settings.program is not None
    known = list(unit_findings(data, model))
    if is_own or model.further_terms:
        known += preflight_elsewhere(data, model, settings)[0]
    elif _are_minimal(chains[0].columns, model):
        program = read_program(Path(get_include(), "minimal.stan"))

    def foreign(path: Path) -> InputError:
        return InputError(
            f"{path} does not hold draws of this model on these data, by {program.path.name}. "
            "Give the same data, number of factors, model, prior and process as the run had and, "
            "if you edited the program, give that too (program=, or --program)."
        )

    raw, found = decode_chains(
        data, model, program, values, chains, own_program=is_own, foreign=foreign
    )
    ran = {"chains": raw.n_chains, "draws": raw.n_draws, "seed": chains[0].seed}
    settings = replace(settings, sampler="nuts", engine="cmdstan", **ran)  # type: ignore[arg-type]
    outcome = conclude(data, model, settings, raw, [], "nuts")
    # The trial of a program and its draws can show the same thing.
    return checked(Fit(record_of(outcome, dict.fromkeys([*known, *found]))))


def _model(data: Data, n_factors: int | None, keywords: dict[str, Any]) -> tuple[Model, Settings]:
    if refused := [name for name in (*SAMPLING, "progress", "executor") if name in keywords]:
        raise InputError(
            "only the model is described here, as you run Stan yourself. Leave out "
            f"{listed(refused)}."
        )
    check_model_is_named(n_factors, keywords.get("model"))
    return model_and_settings(data, n_factors, seed=0, **keywords)


def _are_minimal(columns: tuple[str, ...], model: Model) -> bool:
    """Whether these are the columns of minimal.stan, and it can be this model's program."""
    names = {column.partition(".")[0] for column in columns if not column.endswith("__")}
    suits = model.preset.shipped(model) == "independent" and model.process.is_brownian
    return suits and names == {"loadings", "precision", "tree_log_likelihood"}

"""Fitting one model."""

import os
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import fields, replace
from typing import Any

from .base.findings import Finding, without_kinds
from .base.progress import Progress
from .data import Data
from .errors import ConvergenceWarning, InputError, unknown_name
from .fits import Fit
from .inference.budget import check_memory, check_work
from .inference.compiling import announcing_compilation
from .inference.execution import Store
from .inference.learning import with_learned_factors
from .inference.phylogeny.limits import check_inference
from .inference.pool import sample_pooled
from .inference.run import sample
from .inference.samplers import check_sampler, may_use_gibbs
from .inference.settings import Settings, fresh_seed
from .inference.units import unit_findings
from .model import Full, Gamma, Independent, Mixed, Model, Phylogeny, Prior, Process, Term
from .model.factor_counts import first_factors
from .model.likelihood import tried_terms
from .model.own_terms import as_terms
from .model.presets import mixed_named
from .model.terms.trees.phylogeny import phylogeny_for
from .results.assembly import record_of
from .results.checks import CHECK_KINDS, MISFIT, check_findings
from .results.rates_findings import RATE_WARNING_KINDS, rate_findings

# The fields of a model that the other keywords of `fit` decide.
_NO_KEYWORDS = ("n_factors", "mixed", "learns_factors")


def fit(
    data: Data,
    n_factors: int | None = None,
    *,
    model: Mixed | str | None = None,
    shared_noise: bool | None = None,
    branch_rates: str | None = None,
    noise_factors: int | None = None,
    use_covariates: str | Sequence[str] | None = None,
    terms: Sequence[Term] = (),
    prior: Prior | str | None = None,
    process: Process | str | None = None,
    precision_prior: Gamma | None = None,
    root_precision: float = 0.001,
    liability_precision: float = 1.0,
    cutpoint_sd: float = 3.0,
    trees: str = "pooled",
    phylogeny: Phylogeny | None = None,
    sampler: str = "auto",
    engine: str = "embedded",
    chains: int = 4,
    draws: int | None = None,
    max_draws: int | None = None,
    warmup: int | None = None,
    target_accept: float | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    progress: bool = True,
    init: Mapping[str, Any] | None = None,
    program: str | os.PathLike[str] | None = None,
    extra_data: Mapping[str, Any] | None = None,
    rotation_invariant: bool | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Sample the posterior of a phylogenetic factor model.

    A fit that has not converged is returned too, with a `ConvergenceWarning`. One whose model
    does not suit the data comes with a `UserWarning`; see `Fit.checks`.

    Args:
        data: What `load` returned.
        n_factors: The number of factors, at most the number of traits. Left out, it is learned.
            All but the paper's model allow 0.
        model: "full", the default where the number of factors is learned, in which each trait
            also evolves on its own, rates vary among branches, and traits share noise; "mixed",
            which has the first of those three; or "paper", in which all that traits inherit
            passes through the factors. Give `Full(...)` or `Mixed(...)` to set the priors. With
            `n_factors` the default is the paper's model, or the mixed one for data with
            covariates, individuals or known errors, and for a fit with `terms`.
        shared_noise: Whether the traits of one taxon share noise, if not as the model has it.
        branch_rates: "vary" or "constant", likewise.
        noise_factors: The number of factors of shared noise. Left out, it is learned.
        use_covariates: Some of the data's covariates, or "none". By default all are used.
        terms: Further terms of your own, which are added to the mixed model. See `Term`.
        prior: The loadings' prior: `Independent()`, the default, or `Shrinkage()`.
        process: `BrownianMotion()` (default), `OrnsteinUhlenbeck()`, `EarlyBurst()` or `Pagel()`.
        precision_prior: The prior of the residual precisions; by default `Gamma(1, 1)`, and
            under the mixed model the prior of the noise in `Mixed`.
        root_precision: The precision of each factor's normal prior at the root, under the
            paper's model.
        liability_precision: The fixed residual precision of discrete traits' liabilities.
        cutpoint_sd: The prior sd of ordinal traits' cut points and of categories' thresholds.
        trees: For a sample of trees: "pooled" weighs them equally, "joint" by the traits.
        phylogeny: For data with sequences: their model and the tree's, if not `Phylogeny()`.
        sampler: "auto", "nuts" (Stan) or "gibbs". All give the same posterior.
        engine: What runs Stan: "embedded", or your own "cmdstan".
        chains: The number of chains.
        draws: The exact number of draws a chain. Left out, sampling goes on until it converges.
        max_draws: The cap on that. By default 10,000, or fewer if they would take over 2 GB.
        warmup: Warm-up iterations a chain, in place of the sampler's own choice.
        target_accept: The acceptance rate that NUTS aims for. Higher means smaller steps.
        seed: The same seed gives the same draws, for any `jobs`. Left out, one is made and stored.
        jobs: The number of cores to use; by default all. They are threads of this process.
        progress: Whether to show progress on standard error.
        init: Starting values: "loadings" (factors by traits) and "precision", on the standardised
            scale. The pilot climbs from there alone, and the chains start around that mode.
        program: A Stan program of your own, in place of the built-in one.
        extra_data: Further data for that program.
        rotation_invariant: Whether rotating the factors leaves that program's density unchanged.
            Unless you say so, nothing is rotated or flipped.
        executor: Where the fits to a pooled sample of trees run, if not on this machine's cores.

    Examples:
        >>> import pystanpfa as pfa
        >>> data = pfa.simulate(30, 5, standardize="each", seed=1).data
        >>> fit = pfa.fit(data, n_factors=2, model="mixed", seed=1)
        >>> len(fit.loadings())  # a row for each factor and trait
        10
    """
    keywords = dict(locals())
    del keywords["progress"], keywords["executor"]
    specified, settings = model_and_settings(**keywords)
    with Progress(progress) as shown:
        result = fit_model(data, specified, settings, shown, executor=executor)
    warn_about(result)
    return result


def warn_about(result: Fit) -> None:
    """Issue the fit's warnings, as from the line that called this function's caller."""
    for finding in result._record.findings:
        category = ConvergenceWarning if finding.is_severe else UserWarning
        warnings.warn(result._in_python(finding), category, stacklevel=3)


def model_and_settings(
    data: Data, n_factors: int | None, *, check_model: bool = True, **keywords: Any
) -> tuple[Model, Settings]:
    """Sort the keywords of `fit` into a model and settings. None means the default.

    The model is checked against the data, unless it is only the pattern for others.
    """
    if not isinstance(data, Data):
        raise InputError(
            f"the data are a {type(data).__name__}. Pass what pystanpfa.load(traits, tree) returns."
        )
    of_model, of_settings = ([item.name for item in fields(kind)] for kind in (Model, Settings))
    valid = ["model", *(name for name in of_model if name not in _NO_KEYWORDS), *of_settings]
    if unknown := sorted(keywords.keys() - set(valid)):
        raise unknown_name("keyword", unknown[0], valid)
    keywords["terms"] = as_terms(keywords.get("terms"))
    if keywords["terms"] and keywords.get("program") is not None:
        raise InputError(
            "terms are added to the built-in Stan program, so they cannot go with a program of "
            "your own. Write them into your program, or leave out program=."
        )
    keywords["mixed"] = _mixed_field(data, n_factors is None, keywords.pop("model", None), keywords)
    if n_factors is None:
        _check_learning(keywords)
        n_factors = first_factors(data)
        keywords["learns_factors"] = True
    keywords["use_covariates"] = data.covariates_named(keywords.get("use_covariates"))
    keywords["phylogeny"] = phylogeny_for(data, keywords.get("phylogeny"))
    given = {name: value for name, value in keywords.items() if value is not None}
    if "program" not in given and given.get("rotation_invariant") is False:
        raise InputError("rotation_invariant describes a Stan program of your own. Give program=.")
    given = {"seed": fresh_seed(), "rotation_invariant": "program" not in given} | given
    model = Model(n_factors, **{name: given[name] for name in of_model if name in given})
    if check_model:
        model.check(data)
    return model, Settings(**{name: given[name] for name in of_settings if name in given})


def _mixed_field(
    data: Data, learns: bool, model: Mixed | str | None, keywords: Mapping[str, Any]
) -> Mixed | None:
    """With no model named, a call that gives the number of factors gets the least that will do."""
    if model is None and learns:
        return Full()
    has_switch = keywords.get("shared_noise") or keywords.get("branch_rates") == "vary"
    return mixed_named(model, data, bool(keywords["terms"] or has_switch))


def _check_learning(keywords: Mapping[str, Any]) -> None:
    """Only the usual prior of the loadings lets surplus factors fade without harm."""
    cure = "Give the number (n_factors, or --factors)"
    if keywords["mixed"] is None:
        raise InputError(
            f"the paper's model cannot learn the number of factors. {cure}, choose it by "
            "cross-validation (select), or leave out the model to fit the full one."
        )
    if keywords.get("program") is not None:
        raise InputError(f"a Stan program of your own needs the number of factors. {cure}.")
    prior = keywords.get("prior")
    if prior not in (None, Independent.name, Independent()):
        raise InputError(
            "the number of factors is learned under the usual prior of the loadings, with no "
            f"constraint and no fixed sd. {cure}, or leave out the prior and its options."
        )


def check_fit(
    data: Data, model: Model, settings: Settings, progress: Progress | None = None
) -> tuple[Finding, ...]:
    """Raise whatever `InputError` can be known before any sampling, and return any findings."""
    model.check(data)
    data = data.with_covariates(model.use_covariates)
    if model.further_terms:
        tried_terms(data, model)
    findings = tuple(check_inference(data, model, settings))
    check_sampler(model, settings)
    check_work(data, model, settings)
    check_memory(data, model, settings)
    findings += tuple(unit_findings(data, model))
    has_stan_terms = model.further_terms and not may_use_gibbs(model, settings)
    if settings.engine == "cmdstan" or settings.program is not None or has_stan_terms:
        from .inference.stan.user_program import preflight

        findings += preflight(data, model, settings, progress)
    return findings


def fit_model(
    data: Data,
    model: Model,
    settings: Settings,
    progress: Progress,
    *,
    executor: Executor | None = None,
    store: Store | None = None,
) -> Fit:
    """`fit`, for a model and settings that are already made. It issues no Python warning."""
    if data.sequences:
        # A fit's own data hold all its trees. Only the first, their summary, is a start.
        data = data.with_tree(0)
    data, model = settled(data, model)
    known = check_fit(data, model, settings, progress)
    data = data.with_covariates(model.use_covariates)
    with announcing_compilation(data, model, progress, settings.n_jobs):
        if data.sequences:
            from .inference.phylogeny.run import sample_with_tree

            outcome = sample_with_tree(data, model, settings, progress, store)
        elif len(data.trees) > 1 and model.trees == "pooled":
            outcome = sample_pooled(data, model, settings, progress, executor, store)
        else:
            outcome = sample(data, model, settings, progress)
        return checked(Fit(record_of(outcome, known)))


def settled(data: Data, model: Model) -> tuple[Data, Model]:
    """The trees and the number of factors that a fit uses. Nothing here is random."""
    if model.has_rates:
        data = _without_one_child_nodes(data)
    return data, with_learned_factors(data, model)


def _without_one_child_nodes(data: Data) -> Data:
    """Each branch has a rate, so the answer would depend on where one was cut. `load` cuts none."""
    trees = tuple(
        tree.prune(tree.tip_names) if 1 in map(len, tree.children) else tree for tree in data.trees
    )
    is_same = all(new is old for new, old in zip(trees, data.trees, strict=True))
    return data if is_same else replace(data, trees=trees)


def checked(result: Fit) -> Fit:
    """The fit with the findings that its results make, in place of any that they made before."""
    result = result._advised()

    def mixed() -> str:
        from .report.command import mixed_command

        return mixed_command(result)

    def full() -> str:
        from .report.command import full_command

        return full_command(result)

    kept = without_kinds(result._record.findings, *CHECK_KINDS, *RATE_WARNING_KINDS)
    found = list(check_findings(result.checks(), result._record, mixed, full))
    found += [each for each in rate_findings(result) if each.kind in RATE_WARNING_KINDS]
    # That the model does not suit the data matters most, once the draws can be trusted.
    place = max((i + 1 for i, each in enumerate(kept) if each.is_severe), default=0)
    first = [each for each in found if each.kind == MISFIT]
    ordered = (*kept[:place], *first, *kept[place:], *without_kinds(found, MISFIT))
    return result._relabelled(findings=ordered)

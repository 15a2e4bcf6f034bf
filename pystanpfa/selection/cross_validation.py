"""`select`: choose a model by fitting every candidate on every fold."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..base.arrays import Bools
from ..base.progress import Progress
from ..base.streams import Stream
from ..data import Data
from ..errors import ConvergenceWarning, InputError
from ..inference.compiling import announcing_compilation
from ..inference.execution import Result, Store, run_tasks
from ..inference.learning import with_learned_factors
from ..inference.phylogeny.limits import check_inference
from ..inference.settings import Settings
from ..inference.units import unit_findings
from ..model import Gamma, Mixed, Model, Phylogeny, Prior, Process, Term
from ..model.likelihood import integrated_cost
from ..model.own_terms import as_terms
from ..options.spelling import in_python
from ..storage.run_record import held_folder
from .candidates import identifying_values, most_factors, widest
from .plan import FOLD_CHAINS, Plan, describe_run, plan_and_settings, trees_of_folds
from .result import Selection, compare, convergence_finding, remarks
from .scores import MOST_NANOSECONDS, fit_fold, pilot_model, search_fold


def select(
    data: Data,
    n_factors: int | Iterable[int] | None = None,
    *,
    model: Mixed | str | Iterable[Mixed | str] | None = None,
    shared_noise: bool | None = None,
    branch_rates: str | None = None,
    noise_factors: int | None = None,
    use_covariates: str | Iterable[str | Iterable[str]] | None = None,
    terms: Iterable[Term] = (),
    strength: float | Iterable[float] | None = None,
    prior: Prior | str | None = None,
    process: Process | str | Iterable[Process | str] = "bm",
    statistic: str = "clpd",
    folds: int = 5,
    precision_prior: Gamma | None = None,
    root_precision: float = 0.001,
    liability_precision: float = 1.0,
    cutpoint_sd: float = 3.0,
    trees: str = "pooled",
    trees_per_fold: int = 4,
    phylogeny: Phylogeny | None = None,
    sampler: str = "auto",
    engine: str = "embedded",
    chains: int = FOLD_CHAINS,
    draws: int | None = None,
    max_draws: int | None = None,
    warmup: int | None = None,
    target_accept: float | None = None,
    seed: int | None = None,
    fold_seed: int | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Selection:
    """Compare models by how well they predict cells that were hidden from them.

    Every combination of `model`, `n_factors`, `strength` and `process` is a candidate. Keywords not
    described here are those of `fit`, and apply to the fit of each fold.

    Args:
        data: From `load`.
        n_factors: By default 1 to 5; under shrinkage, 5. The mixed model also tries 0, and the
            full model is one candidate, which learns the number. With a mask, a candidate of K
            factors has its first K rows.
        model: "paper", the default, "mixed" or a `Mixed`, or "full" or a `Full`; or several of
            those three, to compare them. The paper's takes no part in `shared_noise`,
            `branch_rates` and `noise_factors`.
        use_covariates: Sets of the data's covariates to compare, as in `["none", "size",
            ["size", "diet"]]`. Every set is scored on the same rows and folds.
        strength: Shrinkage strengths, which imply that prior. Under shrinkage they are by default
            five from 10 to 1,000, or the prior's own where something else is being compared.
        process: One process, or several to compare.
        statistic: "clpd", the log predictive density, or "mse", the mean squared error.
        folds: How many parts the observed cells are split into.
        trees_per_fold: How many trees of a pooled sample each fold is fitted on.
        draws: Exact draws per chain. Left out, each fold is sampled until its score is known.
        seed: Fixes the folds and the draws, whatever `jobs` and `executor` are.
        fold_seed: Fixes the folds alone. By default `seed`.
        executor: Any `concurrent.futures` executor, to run the fits in place of local threads.
        folder: Keeps each fit as it finishes, so that the same call resumes a broken run.

    Warns:
        ConvergenceWarning: If a fold did not converge.

    Examples:
        >>> import pystanpfa as pfa
        >>> data = pfa.simulate(30, 5, standardize="each", seed=1).data
        >>> choice = pfa.select(data, n_factors=[1, 2], folds=3, seed=1)
        >>> choice.table["n_factors"].tolist()
        [1, 2]
        >>> fit = choice.fit()
    """
    keywords = dict(locals())
    del keywords["data"], keywords["executor"], keywords["folder"], keywords["progress"]
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor is a {type(executor).__name__}. Give a concurrent.futures executor; "
            "for a Dask client, that is client.get_executor()."
        )
    keywords["terms"] = as_terms(terms)
    if prior is None and strength is not None:
        keywords["prior"] = "shrinkage"
    plan, _ = plan_and_settings(data, keywords)
    with ExitStack() as stack:
        record = None if folder is None else stack.enter_context(held_folder(folder))
        if seed is None and record and record.seed is not None:
            plan = plan.with_seed(record.seed, fold_seed)
        data, notes = record.data_as_begun(data) if record else (data, [])
        plan.check(data)
        notes += record.claim(describe_run(data, plan)) if record else []
        selection = cross_validate(
            data,
            plan,
            stack.enter_context(Progress(progress)),
            executor=executor,
            store=None if folder is None else Store(folder),
        )
    unsuited = [finding.text for finding in unit_findings(data, widest(plan.candidates))]
    selection.notes.extend([*unsuited, *notes])
    for text in unsuited:
        warnings.warn(in_python(text), stacklevel=2)
    if unconverged := selection._convergence_finding():
        warnings.warn(in_python(unconverged.text), ConvergenceWarning, stacklevel=2)
    return selection


@dataclass(frozen=True, eq=False)
class _FoldData:
    """One fold's data. Pooled trees give one of these per tree. All candidates share them."""

    name: str
    fold: int
    data: Data
    hidden: Bools
    settings: Settings

    def arguments(self, model: Model) -> tuple[Data, Bools, Model, Settings]:
        """The first arguments of both `search_fold` and `fit_fold`."""
        data = self.data.with_covariates(model.use_covariates)
        if model.learns_factors:
            model = with_learned_factors(data.hide(self.hidden), model)
        return data, self.hidden, model, self.settings


def cross_validate(
    data: Data,
    plan: Plan,
    progress: Progress,
    *,
    executor: Executor | None = None,
    store: Store | None = None,
) -> Selection:
    """Score the plan's candidates, taking from `store` what an earlier run finished."""
    run = partial(run_tasks, executor=executor, jobs=plan.settings.n_jobs, store=store)
    parts = _split_into_folds(_on_one_tree(data, plan, progress, store), plan)
    pilots = [pilot_model(model) for model in plan.candidates]
    searches = {
        f"{part.name}-pilot-{pilots.index(model) + 1}": part.arguments(model)
        for model, n_users in Counter(pilots).items()
        if n_users > 1
        for part in parts
    }
    with announcing_compilation(data, plan.candidates[0], progress, plan.settings.n_jobs):
        searched = run(search_fold, searches, progress=progress, label="Pilots") if searches else {}

    # Fits run fold by fold, so that the time left can be judged early. Within a fold the slowest
    # start first, so that the other cores do not wait for one long fit at the end.
    slowest_first = sorted(enumerate(plan.candidates), key=lambda item: -item[1].n_factors)
    # All candidates are scored in the same way, so that their scores can be compared.
    pools_levels = any("own_sd" in model.parameters(data) for model in plan.candidates)
    pools_cells = any(model.has_part_of_full for model in plan.candidates)
    fits = {
        f"{part.name}-model-{index + 1}": (
            *part.arguments(model),
            plan.statistic,
            searched.get(f"{part.name}-pilot-{pilots.index(pilots[index]) + 1}"),
            pools_levels,
            pools_cells,
        )
        for part in parts
        for index, model in slowest_first
    }
    with announcing_compilation(data, plan.candidates[0], progress, plan.settings.n_jobs):
        results = run(fit_fold, fits, progress=progress, label="Cross-validation fits")

    diagnostics = pd.DataFrame(
        names
        | {"fold": fold + 1}
        | _fold_summary([results[f"{p.name}-model-{index + 1}"] for p in parts if p.fold == fold])
        for index, names in enumerate(identifying_values(plan.candidates))
        for fold in range(plan.folds)
    )
    table = compare(plan.candidates, diagnostics, plan.statistic)
    notes = remarks(plan.candidates, table, most_factors(data, widest(plan.candidates)))
    if unconverged := convergence_finding(plan.candidates, diagnostics, plan.settings):
        notes.insert(0, unconverged.text)
    if _is_pooled(data, plan) and len(data.trees) > plan.trees_per_fold:
        notes.append(
            f"Each fold's score is the mean over {plan.trees_per_fold} of the {len(data.trees):,} "
            "trees, spread over the sample and the same for every model."
        )
    if data.sequences:
        which = "that you gave" if data.sequences.has_tree else "that sums up the sequences alone"
        notes.append(f"Models were compared on the one tree {which}. The final fit infers it.")
    cost = max(integrated_cost(data, model) for model in plan.candidates)
    if plan.statistic == "clpd" and cost > MOST_NANOSECONDS:
        notes.append(
            "With this many taxa and traits, the mixed model's hidden cells are scored given the "
            "sampled factors, which counts a little against each factor. To check the choice, "
            'compare by the squared error too (statistic="mse", or --statistic mse).'
        )
    return Selection(data, plan, table, diagnostics, notes)


def _on_one_tree(data: Data, plan: Plan, progress: Progress, store: Store | None) -> Data:
    """Models are chosen on a fixed tree: the user's, or the summary of the sequences' own."""
    if not data.sequences:
        return data
    if data.sequences.has_tree:
        return data.on_fixed_tree()
    from ..inference.phylogeny.alone import SequencesAlone

    model = plan.candidates[0]
    usual = Settings(seed=plan.settings.seed, jobs=plan.settings.jobs)
    assert model.phylogeny
    for finding in check_inference(data, model, usual):
        progress.say(finding.text)
    with announcing_compilation(data, plan.candidates[0], progress, plan.settings.n_jobs):
        alone = SequencesAlone(data, model.phylogeny, usual, progress, store)
    return data.on_fixed_tree(alone.summary)


def _is_pooled(data: Data, plan: Plan) -> bool:
    return len(data.trees) > 1 and not data.sequences and plan.candidates[0].trees == "pooled"


def _split_into_folds(data: Data, plan: Plan) -> list[_FoldData]:
    # Workers are sent only what a fit reads.
    data = replace(data, source_trees=data.trees, notes=(), annotations={}, source={})
    pooled = _is_pooled(data, plan)
    trees = trees_of_folds(len(data.trees) if pooled else 1, plan.folds, plan.trees_per_fold)
    parts = []
    for fold, hidden in enumerate(plan.hidden_cells(data)):
        for tree in trees[fold]:
            seed = int(plan.settings.rng(Stream.FOLDS, fold, tree).integers(2**31 - 1))
            settings = replace(plan.settings, seed=seed, jobs=1)
            name = f"fold-{fold + 1}" + (f"-tree-{tree + 1}" if pooled else "")
            parts.append(
                _FoldData(name, fold, data.with_tree(tree) if pooled else data, hidden, settings)
            )
    return parts


def _fold_summary(results: list[Result]) -> dict[str, Any]:
    """One fold's score and diagnostics, combined over the trees on which it was fitted."""
    # Folds that were saved by version 1 of the run folder have no count of discarded runs.
    results = [{"discarded": np.asarray(0)} | result for result in results]
    each = {name: np.array([result[name] for result in results]) for name in results[0]}
    return {
        "score": each["score"].mean(),
        "mcse": np.linalg.norm(each["mcse"]) / len(results),
        "r_hat": each["r_hat"].max(),
        "ess": each["ess"].min(),
        "draws": each["draws"].max(),
        "divergences": each["divergences"].sum(),
        "converged": each["converged"].all(),
        "discarded_runs": each["discarded"].sum(),
    }

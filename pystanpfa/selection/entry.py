"""`select`: choose a model by cross-validation."""

import os
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import ExitStack

from ..data import Data
from ..errors import ConvergenceWarning, InputError
from ..execution import Store
from ..inference.units import unit_warnings
from ..model import Gamma, Prior, Process
from ..progress import Progress
from ..storage.run_record import held_folder
from .cross_validation import cross_validate
from .fingerprint import describe_run
from .plan import FOLD_CHAINS, plan_and_settings
from .result import Selection


def select(
    data: Data,
    n_factors: int | Iterable[int] | None = None,
    *,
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

    Every combination of `n_factors`, `strength` and `process` is a candidate. Keywords not
    described here are those of `fit`, and apply to the fit of each fold.

    Args:
        data: From `load`.
        n_factors: By default 1 to 5; under shrinkage, 5. With a mask, a candidate of K factors
            has its first K rows.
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
    """
    keywords = dict(locals())
    del keywords["data"], keywords["executor"], keywords["folder"], keywords["progress"]
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor is a {type(executor).__name__}. Give a concurrent.futures executor; "
            "for a Dask client, that is client.get_executor()."
        )
    if prior is None and strength is not None:
        keywords["prior"] = "shrinkage"
    plan, _ = plan_and_settings(data, keywords)
    with ExitStack() as stack:
        record = None if folder is None else stack.enter_context(held_folder(folder))
        if seed is None and record and record.seed is not None:
            plan = plan.with_seed(record.seed, fold_seed)
        plan.check(data)
        notes = record.claim(describe_run(data, plan)) if record else []
        selection = cross_validate(
            data,
            plan,
            stack.enter_context(Progress(progress)),
            executor=executor,
            store=None if folder is None else Store(folder),
        )
    unsuited = list(unit_warnings(data, plan.candidates[0]))
    selection.notes.extend([*unsuited, *notes])
    for text in unsuited:
        warnings.warn(text, stacklevel=2)
    if not selection.converged:
        warnings.warn(selection.notes[0], ConvergenceWarning, stacklevel=2)
    return selection

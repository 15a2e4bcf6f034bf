"""A sample of trees, fitted one by one and pooled with equal weights."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from ..codec import from_arrays, to_arrays
from ..data import Data
from ..execution import Result, Store, TaskProgress, run_tasks
from ..model import Model
from ..progress import Progress
from ..streams import Stream
from .budget import FIRST_DRAWS, most_draws
from .draws import LATENT_DRAWS_PER_BLOCK, SAMPLED_FACTORS, Mode, RawDraws, latent_indices
from .retries import retry_divergent
from .samplers import start_sampler
from .search import search_modes
from .settings import Settings
from .verdict import Outcome, conclude

_POOLED_DRAWS = 1000
_LEAST_DRAWS_A_TREE = 10
_STARTS_A_TREE = 4
_LATENT = ("liabilities", *SAMPLED_FACTORS)


def sample_pooled(
    data: Data,
    model: Model,
    settings: Settings,
    progress: Progress,
    executor: Executor | None,
    store: Store | None,
) -> Outcome:
    """Fit each tree as a task. If the pool has not converged, fit them all again for longer."""
    n_trees = len(data.trees)
    modes = search_modes(data.with_tree(0), model, settings, progress)
    seeds = settings.rng(Stream.POOLED_TREES).integers(2**31 - 1, size=n_trees).tolist()
    cap = settings.draws or max(most_draws(data, model, settings) // n_trees, 1) * n_trees
    n_draws = settings.draws or min(draws_per_tree(settings, n_trees) * n_trees, cap)
    while True:
        # Trees take turns along a chain, so that any stretch of it holds them all.
        tree_of_draw = np.resize(latent_indices(n_trees, n_draws), n_draws)
        trees, counts = (array.tolist() for array in np.unique(tree_of_draw, return_counts=True))
        n_latent = math.ceil(LATENT_DRAWS_PER_BLOCK / len(trees))
        tasks = {
            f"tree-{tree + 1}-draws-{count}": (
                data.with_tree(tree),
                model,
                replace(settings, seed=seeds[tree], jobs=1),
                modes[0],
                count,
                n_latent,
            )
            for tree, count in zip(trees, counts, strict=True)
        }
        results = run_tasks(
            fit_tree,
            tasks,
            executor=executor,
            jobs=settings.n_jobs,
            store=store,
            progress=progress,
            label="Trees",
        )
        parts = list(results.values())
        sampler = " and ".join(sorted({str(part["sampler"]) for part in parts}))
        outcome = conclude(data, model, settings, _pooled(parts, tree_of_draw), modes, sampler)
        if outcome.converged or outcome.n_divergent or n_draws >= cap:
            # Trees that were saved by version 1 of the run folder have no count.
            discarded = tuple(int(part.get("discarded", 0)) for part in parts)
            return replace(outcome, discarded=discarded)
        n_draws = min(3 * n_draws, cap)


def draws_per_tree(settings: Settings, n_trees: int) -> int:
    """Each tree's share of a chain's draws, rounded up."""
    least = 1 if settings.draws else _LEAST_DRAWS_A_TREE
    return max(math.ceil((settings.draws or _POOLED_DRAWS) / n_trees), least)


def mode_on_tree(
    data: Data, model: Model, settings: Settings, guess: Mode, progress: Progress
) -> Mode:
    """The best mode on one tree. The first tree's mode is the `guess`, so few starts suffice."""
    return search_modes(data, model, settings, progress, max_starts=_STARTS_A_TREE, guess=guess)[0]


def fit_tree(
    data: Data, model: Model, settings: Settings, guess: Mode, n_draws: int, n_latent: int
) -> Result:
    """One tree's draws, as flat arrays that a store can keep."""
    progress = TaskProgress()
    mode = mode_on_tree(data, model, settings, guess, progress)

    def run(attempt: Settings) -> tuple[RawDraws, str]:
        sampler = start_sampler(data, model, attempt, mode, progress, brief=n_draws < FIRST_DRAWS)
        return sampler.extend(n_draws), sampler.name

    (raw, name), discarded = retry_divergent(settings, run, lambda made: made[0].n_divergent)
    return _flattened(raw, n_latent) | {"sampler": np.array(name), "discarded": np.array(discarded)}


def pool_draws(per_tree: Sequence[RawDraws]) -> RawDraws:
    """Equally many draws on each tree of the sample, as one run."""
    n_latent = math.ceil(LATENT_DRAWS_PER_BLOCK / len(per_tree))
    tree_of_draw = np.tile(np.arange(len(per_tree)), per_tree[0].n_draws)
    return _pooled([_flattened(raw, n_latent) for raw in per_tree], tree_of_draw)


def _flattened(raw: RawDraws, n_latent: int) -> Result:
    kept = latent_indices(len(raw.latent_draws), n_latent)
    branches = {name: array[:, kept] for name, array in raw.branches.items()}
    draws, liabilities = raw.latent_draws[kept], raw.liabilities[:, kept]
    factors = {name: array[:, kept] for name, array in raw.sampled_factors.items()}
    return to_arrays(
        RawDraws(raw.values, raw.stats, draws, liabilities, raw.extras, branches, **factors)
    )


def _pooled(parts: list[Result], tree_of_draw: np.ndarray) -> RawDraws:
    places = [np.flatnonzero(tree_of_draw == tree) for tree in np.unique(tree_of_draw)]
    latent = np.concatenate([at[p["latent_draws"]] for at, p in zip(places, parts, strict=True)])
    draw_order, latent_order = np.concatenate(places).argsort(), latent.argsort()

    def joined(key: str) -> np.ndarray:
        # "auto" may choose NUTS on some trees alone. On the others, its counts (steps and
        # divergences) are zero, and its measurements (such as `lp`) are missing.
        dtype = next(part[key] for part in parts if key in part).dtype
        absent = np.nan if dtype.kind == "f" else 0
        arrays = [
            part.get(key, np.full(part["values.precision"].shape[:2], absent, dtype))
            for part in parts
        ]
        # Trees may have different numbers of nodes, so their branches are padded to the most.
        shape = np.max([array.shape[2:] for array in arrays], axis=0).astype(int)
        padded = [
            np.pad(array, [(0, 0), (0, 0), *((0, more) for more in shape - array.shape[2:])])
            for array in arrays
        ]
        order = latent_order if key.startswith((*_LATENT, "branches.")) else draw_order
        return np.ascontiguousarray(np.concatenate(padded, axis=1)[:, order])

    keys = dict.fromkeys(key for part in parts for key in part if "." in key or key in _LATENT)
    if not all("values.multipliers" in part for part in parts):
        # Trees that an older version saved have no multipliers, so the pool can have none.
        keys.pop("values.multipliers", None)
    pooled = {key: joined(key) for key in keys}
    pooled["values.tree"] = np.tile(tree_of_draw, (len(pooled["liabilities"]), 1))
    return from_arrays(RawDraws, pooled | {"latent_draws": latent[latent_order]})

"""A sample of trees, fitted one by one and pooled with equal weights."""

import math
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from ..base.arrays import Floats, Ints
from ..base.codec import from_arrays, to_arrays
from ..base.progress import Progress
from ..base.streams import Stream
from ..data import Data
from ..likelihood.draw import LOG_RATES
from ..model import Mode, Model
from .budget import FIRST_DRAWS, most_draws
from .draws import KEPT_LATENT, LATENT_DRAWS_PER_BLOCK, RawDraws, Sampler, latent_indices
from .execution import Result, Store, TaskProgress, run_tasks
from .gibbs import GibbsSampler
from .retries import retry_divergent
from .samplers import start_sampler
from .search import search_modes
from .settings import Settings
from .verdict import Outcome, conclude

_POOLED_DRAWS = 1000
_LEAST_DRAWS_A_TREE = 10
# Of a larger sample, evenly spread trees are fitted, since each needs a warm-up of its own.
_FIRST_TREES = 100
_FIRST_DRAWS_OF_SOME = 25
_STARTS_A_TREE = 4
_LATENT = ("liabilities", *KEPT_LATENT)


def sample_pooled(
    data: Data,
    model: Model,
    settings: Settings,
    progress: Progress,
    executor: Executor | None,
    store: Store | None,
) -> Outcome:
    """Fit each tree as a task. Until the pool converges, extend their chains or add more trees."""
    pool = _Pool(data, model, settings, progress, executor, store)
    n_trees = len(data.trees)
    cap = most_draws(data, model, settings)
    if settings.draws:
        return pool.outcome(np.resize(latent_indices(n_trees, settings.draws), settings.draws))
    n_used = min(n_trees, _FIRST_TREES)
    each = draws_per_tree(settings, n_trees)
    each = min(each if n_used == n_trees else _FIRST_DRAWS_OF_SOME, max(cap // n_used, 1))
    while True:
        # Doubling keeps every tree that was used. Trees take turns along a chain, so that any
        # stretch of it holds them all.
        on_these = pool.outcome(np.tile(np.arange(n_used) * n_trees // n_used, each))
        outcome = replace(on_these, ess=_for_all_trees(on_these, n_used, n_trees))
        if outcome.converged or outcome.n_divergent:
            return outcome
        if on_these.converged and (more := min(2 * n_used, n_trees)) * each <= cap:
            n_used = more
        elif not on_these.converged and (more := min(3 * each, cap // n_used)) > each:
            each = more
        else:
            return outcome


class _Pool:
    """The draws that have been made on each tree so far."""

    def __init__(
        self,
        data: Data,
        model: Model,
        settings: Settings,
        progress: Progress,
        executor: Executor | None,
        store: Store | None,
    ) -> None:
        self._data = data
        self._model = model
        self._settings = settings
        self._modes = search_modes(data.with_tree(0), model, settings, progress)
        self._seeds = settings.rng(Stream.POOLED_TREES).integers(2**31 - 1, size=len(data.trees))
        self._run = partial(
            run_tasks, executor=executor, jobs=settings.n_jobs, store=store, progress=progress
        )
        self._blocks: dict[int, list[Result]] = defaultdict(list)

    def outcome(self, tree_of_draw: Ints) -> Outcome:
        """The verdict on chains that visit these trees, once the draws that they lack are made."""
        trees, counts = (array.tolist() for array in np.unique(tree_of_draw, return_counts=True))
        n_latent = math.ceil(LATENT_DRAWS_PER_BLOCK / len(trees))
        tasks = {}
        owners = {}
        for tree, count in zip(trees, counts, strict=True):
            blocks = self._blocks[tree]
            seed = int(self._seeds[tree])
            if (made := sum(block["values.precision"].shape[1] for block in blocks)) < count:
                span = f"{made}-to-{count}" if made else count
                name = f"tree-{tree + 1}-draws-{span}"
                settings = replace(self._settings, seed=seed + made, jobs=1)
                inputs = self._data.with_tree(tree), self._model, settings, self._modes[0]
                tasks[name] = (*inputs, count - made, n_latent, _last_states(blocks, self._model))
                owners[name] = tree
        for name, result in self._run(fit_tree, tasks, label="Trees").items():
            self._blocks[owners[name]].append(result)
        each = [self._blocks[tree] for tree in trees]
        sampler = " and ".join(sorted({str(x["sampler"]) for blocks in each for x in blocks}))
        draws = _pooled(each, tree_of_draw)
        outcome = conclude(self._data, self._model, self._settings, draws, self._modes, sampler)
        # Trees that were saved by version 1 of the run folder have no count.
        discarded = tuple(max(int(x.get("discarded", 0)) for x in blocks) for blocks in each)
        return replace(outcome, discarded=discarded)


def _for_all_trees(outcome: Outcome, n_used: int, n_trees: int) -> dict[str, Floats]:
    """The ESS of the mean over all the trees, which counts the error of using only some."""
    if n_used == n_trees:
        return outcome.ess
    used = n_used / n_trees
    found = {}
    for name, ess in outcome.ess.items():
        draws = outcome.quantities[name]
        by_tree = draws.reshape(draws.shape[0] * draws.shape[1] // n_used, n_used, *draws.shape[2:])
        with np.errstate(divide="ignore", invalid="ignore"):
            between = by_tree.mean(axis=0).var(axis=0, ddof=1) / by_tree.var(axis=(0, 1))
            found[name] = 1 / ((1 - used) * np.nan_to_num(between) / n_used + used / ess)
    return found


def _last_states(blocks: list[Result], model: Model) -> list[Mode]:
    """Where each of a tree's Gibbs chains stopped. NUTS needs a mode, so its chains have none."""
    if not blocks or blocks[-1]["sampler"] != "gibbs":
        return []
    prefix = "values."
    states = []
    for chain in range(len(blocks[-1]["values.precision"])):
        last = {
            k[len(prefix) :]: x[chain, -1] for k, x in blocks[-1].items() if k.startswith(prefix)
        }
        if LOG_RATES in blocks[-1]:
            last[LOG_RATES] = blocks[-1][LOG_RATES][chain, -1]
        process_value = float(last.pop(model.process.parameter, np.nan))
        states.append(Mode(last, process_value, log_density=np.nan))
    return states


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
    data: Data,
    model: Model,
    settings: Settings,
    guess: Mode,
    n_draws: int,
    n_latent: int,
    states: Sequence[Mode] = (),
) -> Result:
    """One tree's draws, as flat arrays that a store can keep. Chains go on from any `states`."""
    progress = TaskProgress()
    mode = states[0] if states else mode_on_tree(data, model, settings, guess, progress)

    def run(attempt: Settings) -> tuple[RawDraws, str]:
        sampler: Sampler
        if states:
            sampler = GibbsSampler(data, model, attempt, states, progress)
        else:
            brief = n_draws < FIRST_DRAWS
            sampler = start_sampler(data, model, attempt, mode, progress, brief=brief)
        return sampler.extend(n_draws), sampler.name

    (raw, name), discarded = retry_divergent(settings, run, lambda made: made[0].n_divergent)
    return _flattened(raw, n_latent) | {"sampler": np.array(name), "discarded": np.array(discarded)}


def pool_draws(per_tree: Sequence[RawDraws]) -> RawDraws:
    """Equally many draws on each tree of the sample, as one run."""
    n_latent = math.ceil(LATENT_DRAWS_PER_BLOCK / len(per_tree))
    tree_of_draw = np.tile(np.arange(len(per_tree)), per_tree[0].n_draws)
    return _pooled([[_flattened(raw, n_latent)] for raw in per_tree], tree_of_draw)


def _flattened(raw: RawDraws, n_latent: int) -> Result:
    kept = latent_indices(len(raw.latent_draws), n_latent)
    branches = {name: array[:, kept] for name, array in raw.branches.items()}
    draws = raw.latent_draws[kept]
    liabilities = raw.liabilities[:, kept]
    factors = {name: array[:, kept] for name, array in raw.kept_latent.items()}
    return to_arrays(
        RawDraws(raw.values, raw.stats, draws, liabilities, raw.extras, branches, **factors)
    )


def _pooled(blocks_of_trees: list[list[Result]], tree_of_draw: np.ndarray) -> RawDraws:
    parts = []
    places = []
    for blocks, tree in zip(blocks_of_trees, np.unique(tree_of_draw), strict=True):
        ends = np.cumsum([block["values.precision"].shape[1] for block in blocks])
        parts += blocks
        places += np.split(np.flatnonzero(tree_of_draw == tree), ends[:-1])
    latent = np.concatenate([at[p["latent_draws"]] for at, p in zip(places, parts, strict=True)])
    draw_order = np.concatenate(places).argsort()
    latent_order = latent.argsort()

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

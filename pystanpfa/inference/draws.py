"""What every sampler returns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..base.arrays import Floats, Ints
from ..data import Data
from ..likelihood.draw import LOG_RATES
from ..model import Draw, Model
from ..model.identification import Identification, fix_rotating

# Liabilities are as large as the data, so a block of draws keeps them this often per chain.
LATENT_DRAWS_PER_BLOCK = 100
# On very large tables fewer are kept, so that those of a fit to one tree take about 320 MB.
_MOST_LATENT_NUMBERS = 40_000_000
_FEWEST_LATENT_DRAWS = 10
KEPT_LATENT: tuple[str, ...] = ("factors", "within_scores", "tip_scores", LOG_RATES)
# For loadings that rotate by themselves, the kept values that must turn with them.
_SCORES = {"within_loadings": "within_scores", "noise_loadings": "tip_scores"}


@dataclass(frozen=True, eq=False)
class RawDraws:
    """Draws as sampled: not rotated, signs not fixed. Arrays begin with (chain, draw).

    Attributes:
        values: By the names in `Model.parameters`.
        stats: The sampler's statistics under ArviZ's names, such as "diverging" and "n_steps".
        latent_draws: The draws whose liabilities are kept, evenly spread in each block.
        liabilities: (chain, latent draw, cell), for `Data.liability_cells`.
        extras: The variables that a user's Stan program adds.
        branches: From a user's Stan program, its own process at the latent draws:
            "variance" and "pull", each (chain, latent draw, node of the tree, factor).
        factors: (chain, latent draw, taxon, factor). The sampler keeps them where
            the traits are too many for the factors to be drawn exactly afterwards.
        within_scores: (chain, latent draw, individual, factor): the individuals' own factors,
            which that sampler keeps too.
        tip_scores: (chain, latent draw, taxon, score): those of shared noise, kept with `factors`.
        log_rates: (chain, latent draw, node): each branch's log rate over the tree's mean rate,
            where rates vary. A branch of length 0 has no rate, and holds 0.
    """

    values: dict[str, NDArray[Any]]
    stats: dict[str, NDArray[Any]]
    latent_draws: Ints
    liabilities: Floats
    extras: dict[str, NDArray[Any]] = field(default_factory=dict)
    branches: dict[str, Floats] = field(default_factory=dict)
    factors: Floats | None = None
    within_scores: Floats | None = None
    tip_scores: Floats | None = None
    log_rates: Floats | None = None

    @property
    def kept_latent(self) -> dict[str, Floats]:
        """Those of `KEPT_LATENT` that were kept, by name."""
        return {x: kept for x in KEPT_LATENT if (kept := getattr(self, x)) is not None}

    @property
    def n_chains(self) -> int:
        return next(iter(self.values.values())).shape[0]

    @property
    def n_draws(self) -> int:
        return next(iter(self.values.values())).shape[1]

    @property
    def n_divergent(self) -> int:
        return int(np.sum(self.stats.get("diverging", 0)))

    @property
    def has_latent(self) -> bool:
        """Whether only the `latent_draws` are whole, so that no other can be conditioned on."""
        return bool(self.liabilities.size or self.branches or self.kept_latent)

    def parameters_at(self, chain: int, position: int) -> Draw:
        """Any one draw, without its latent values."""
        return Draw({name: draws[chain, position] for name, draws in self.values.items()})

    def at(self, chain: int, position: int) -> Draw:
        """One draw. If there are latent values, it must be among `latent_draws`."""
        values = self.parameters_at(chain, position).values
        if not self.has_latent:
            return Draw(values)
        kept = chain, int(np.searchsorted(self.latent_draws, position))
        branches = {name: array[kept] for name, array in self.branches.items()}
        latent = {name: array[kept] for name, array in self.kept_latent.items()}
        if LOG_RATES in latent:
            values = {**values, LOG_RATES: latent.pop(LOG_RATES)}
        liabilities = self.liabilities[kept] if self.liabilities.size else None
        return Draw(values, liabilities, branches, **latent)

    def each(self, positions: Ints) -> Iterator[Draw]:
        """The draws at these positions of the first chain, then of the second, and so on."""
        return (self.at(chain, at) for chain in range(self.n_chains) for at in positions.tolist())

    def thinned(self, positions: Ints, n_draws: int, model: Model) -> Ints:
        """Evenly spread ones among these positions of each chain, for about `n_draws` in all."""
        if "tree" in self.values and model.trees == "pooled":
            # Pooled trees take turns along a chain, so a regular step could keep meeting one.
            positions = positions[np.argsort(self.values["tree"][0, positions], kind="stable")]
        return np.sort(positions[latent_indices(len(positions), -(-n_draws // self.n_chains))])

    def identified(self, data: Data, model: Model) -> RawDraws:
        """The draws rotated and sign-fixed, with their scales. The arrays are changed in place."""
        identification = Identification(data, model)
        loadings = self.values["loadings"]
        rotation = identification.fix(self.values)
        if model.per_factor_process:
            order = np.abs(rotation[:, self.latent_draws]).argmax(axis=-1)
            for array in self.branches.values():
                array[:] = np.take_along_axis(array, order[:, :, None], axis=3)
        if self.factors is not None:
            self.factors[:] = self.factors @ rotation[:, self.latent_draws].swapaxes(-1, -2)
        for name, parameter in model.parameters(data).items():
            if parameter.rotates and parameter.size:
                turned = fix_rotating(self.values[name], parameter.free)[:, self.latent_draws]
                if (scores := self.kept_latent.get(_SCORES.get(name, ""))) is not None:
                    scores[:] = scores @ turned.swapaxes(-1, -2)
        scale = np.sqrt(np.einsum("cdkj,cdkj->cdk", loadings, loadings))
        return replace(self, values=self.values | {"scale": scale})

    @classmethod
    def join(cls, blocks: Sequence[RawDraws], *, sparing: bool = False) -> RawDraws:
        """Successive blocks of the same chains as one.

        `sparing` keeps to `most_latent_draws`, and takes the first block's values from it.
        """
        if len(blocks) == 1:
            return blocks[0]
        starts = np.cumsum([0] + [block.n_draws for block in blocks])

        def joined(part: str) -> dict[str, NDArray[Any]]:
            parts = [getattr(block, part) for block in blocks]
            return {name: np.concatenate([p[name] for p in parts], axis=1) for name in parts[0]}

        positions = np.concatenate([x.latent_draws + starts[b] for b, x in enumerate(blocks)])
        latent = [{"liabilities": x.liabilities, **x.kept_latent} for x in blocks]
        width = sum(array[:, :1].size for array in latent[-1].values())
        kept = _evenly_in_time(positions, most_latent_draws(width) if sparing else len(positions))
        places = [(each, at) for each in latent for at in range(each["liabilities"].shape[1])]

        def thinned(name: str) -> Floats:
            if len(kept) == len(positions):
                return np.concatenate([each[name] for each in latent], axis=1)
            return np.stack([places[i][0][name][:, places[i][1]] for i in kept], axis=1)

        return cls(
            _grown([block.values for block in blocks]) if sparing else joined("values"),
            joined("stats"),
            positions[kept],
            extras=joined("extras"),
            branches={name: array[:, kept] for name, array in joined("branches").items()},
            **{name: thinned(name) for name in latent[0]},
        )


def _grown(parts: list[dict[str, NDArray[Any]]]) -> dict[str, NDArray[Any]]:
    """The first part's arrays, lengthened where they lie, so that no draw is held twice."""
    grown = {}
    for name in list(parts[0]):
        array = np.ascontiguousarray(parts[0].pop(name))
        later = [part[name] for part in parts[1:]]
        n_chains, before, *rest = array.shape
        total = before + sum(each.shape[1] for each in later)
        each_chain = array.size // n_chains
        try:
            array.resize((n_chains, total, *rest))
        except ValueError:  # Something else still holds it.
            grown[name] = np.concatenate([array, *later], axis=1)
            continue
        for chain in reversed(range(n_chains)):
            was = array.reshape(-1)[chain * each_chain : (chain + 1) * each_chain]
            array[chain, :before].reshape(-1)[:] = was
            np.concatenate([each[chain] for each in later], out=array[chain, before:])
        grown[name] = array
    return grown


def _evenly_in_time(positions: Ints, most: int) -> Ints:
    """The places of at most `most` of these ascending positions, as evenly apart as they allow."""
    kept = np.arange(len(positions))
    while len(kept) > most:
        at = positions[kept]
        kept = np.delete(kept, 1 + (at[2:] - at[:-2]).argmin())
    return kept


def latent_indices(n_draws: int, most: int = LATENT_DRAWS_PER_BLOCK) -> Ints:
    """At most `most` evenly spread positions among `n_draws`."""
    return np.linspace(0, n_draws - 1, min(n_draws, most)).round().astype(np.int64)


def most_latent_draws(numbers_in_a_draw: int) -> int:
    """How many draws of each chain may keep latent values, if all chains' are this many numbers."""
    return max(_MOST_LATENT_NUMBERS // max(numbers_in_a_draw, 1), _FEWEST_LATENT_DRAWS)


class Pace(NamedTuple):
    """Of one draw of every chain: its wall time, and roughly its worth in independent draws.

    They are 0 and None where they are not known.
    """

    seconds: float
    effective_draws: float | None


class Sampler(Protocol):
    """Chains that are warmed up and can be asked for more draws."""

    name: str

    @property
    def pace(self) -> Pace:
        """As the warm-up and any draws since have shown."""
        ...

    def extend(self, n_draws: int) -> RawDraws:
        """The next `n_draws` draws of every chain."""
        ...

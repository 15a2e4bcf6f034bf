"""The model of the sequences and of the tree that they evolved on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from ....data import Data
from ....data.sequences import BASES
from ....errors import InputError, listed, unknown_name
from ...parameters import Parameter
from ...validation import check_count, check_positive
from ..process.processes import Process

SUBSTITUTIONS = ("hky", "gtr")
CLOCKS = ("lognormal", "strict")
TREE_PRIORS = ("coalescent", "yule")
EXCHANGES = tuple(a + b for a, b in combinations(BASES, 2))

# BEAST's default priors. A pair is the mean and the sd of a logarithm.
LOG_KAPPA = (1.0, 1.25)
LOG_BIRTH_RATE = (1.0, 1.5)
MEAN_GAMMA_SHAPE = 0.5
MEAN_CLOCK_SD = 1 / 3

_MOST_CATEGORIES = 16


@dataclass(frozen=True, kw_only=True)
class Phylogeny:
    """How the sequences evolve, and the prior of the tree. The defaults are the paper's.

    Times are in expected substitutions per site, and all tips are of the present.

    Attributes:
        substitution: "hky" or "gtr". Under both, the frequencies of the bases are inferred.
        gamma_categories: The number of rates across sites. With 1, all sites have the same rate.
        clock: "lognormal", in which each branch has a rate of its own, or "strict".
        tree_prior: "coalescent", of constant size, or "yule".
        clades: Lists of taxa. Every tree must have each list as a clade.
        population_size: Fixes the coalescent's size, which is otherwise inferred.

    Example:
        `pfa.fit(data, 2, phylogeny=pfa.Phylogeny(clock="strict", clades=[["Homo", "Pan"]]))`
    """

    substitution: str = "hky"
    gamma_categories: int = 4
    clock: str = "lognormal"
    tree_prior: str = "coalescent"
    clades: Sequence[Sequence[str]] = ()
    population_size: float | None = None

    def __post_init__(self) -> None:
        for what, given, known in (
            ("substitution model", self.substitution, SUBSTITUTIONS),
            ("clock", self.clock, CLOCKS),
            ("tree prior", self.tree_prior, TREE_PRIORS),
        ):
            if given not in known:
                raise unknown_name(what, given, known)
        check_count("the number of gamma categories", self.gamma_categories)
        if self.gamma_categories > _MOST_CATEGORIES:
            raise InputError(
                f"{self.gamma_categories} gamma categories are more than the limit of "
                f"{_MOST_CATEGORIES}. Four are usual."
            )
        if self.population_size is not None:
            check_positive("the population size", self.population_size)
            if self.tree_prior != "coalescent":
                raise InputError(
                    "only the coalescent has a population size. Leave out one of them."
                )
        object.__setattr__(self, "clades", _as_clades(self.clades))

    @property
    def is_relaxed(self) -> bool:
        return self.clock == "lognormal"

    def parameters(self) -> Iterator[Parameter]:
        """What each draw has beside its tree."""
        yield Parameter("tree_height", phrase="the tree's height")
        yield Parameter("tree_length", phrase="the tree's total length")
        yield Parameter("sequence_log_likelihood", phrase="the sequences' likelihood")
        if self.substitution == "hky":
            yield Parameter("kappa", phrase="kappa")
        else:
            yield Parameter("exchange_rates", {"exchange": EXCHANGES}, "the rate of {exchange}")
        yield Parameter("base_frequencies", {"base": tuple(BASES)}, "the frequency of {base}")
        if self.gamma_categories > 1:
            yield Parameter("gamma_shape", phrase="the shape of the rates across sites")
        if self.is_relaxed:
            yield Parameter("clock_sd", phrase="the sd of the branches' rates")
        if self.tree_prior == "yule":
            yield Parameter("birth_rate", phrase="the birth rate")
        elif self.population_size is None:
            yield Parameter("population_size", phrase="the population size")

    def clade_tips(self, data: Data) -> list[list[int]]:
        """The forced clades as tips. Spaces and underscores in a name count as the same."""
        loose = {name.replace("_", " "): tip for tip, name in enumerate(data.taxa)}
        found = loose | data.tree.tip_index
        clades = []
        for clade in self.clades:
            for name in clade:
                if name not in found and name.replace("_", " ") not in loose:
                    raise InputError(f"a forced clade: {unknown_name('taxon', name, data.taxa)}")
            clades.append(sorted({found.get(x, loose.get(x.replace("_", " "), 0)) for x in clade}))
        return clades

    def check(self, data: Data, process: Process) -> None:
        """Refuse clades that no tree can have, and a process that cannot judge a new tree."""
        for a, b in combinations(map(set, self.clade_tips(data)), 2):
            if a & b and not (a <= b or b <= a):
                raise InputError(
                    f"two forced clades share {listed([data.taxa[i] for i in sorted(a & b)])}, but "
                    "neither holds the other, so no tree has both. Mend or drop one of them."
                )
        if process.time_warp(0.5) is None:
            what = "a half-life for each factor" if process.per_factor else "this process"
            raise InputError(
                f"the tree cannot be inferred under {what}. Choose another process, or fit a "
                "sample of trees in place of the sequences."
            )


def phylogeny_for(data: Data, given: Phylogeny | None) -> Phylogeny | None:
    """The default for data that have sequences. Other data can have none."""
    if given is not None and not data.sequences:
        raise InputError(
            "a model of the sequences was given, but the data have none. Add them with "
            "--sequences, or leave that model out."
        )
    return given or (Phylogeny() if data.sequences else None)


def _as_clades(given: Any) -> tuple[tuple[str, ...], ...]:
    """Each clade is a list of names, or one text with commas between them."""
    try:
        items = [given] if isinstance(given, str) else list(given)
        lists = [item.split(",") if isinstance(item, str) else list(item) for item in items]
    except TypeError:
        raise InputError(f'clades is {given!r}. Give lists of taxa, as in [["A", "B"]].') from None
    clades = tuple(tuple(dict.fromkeys(str(name).strip() for name in names)) for names in lists)
    for clade in clades:
        if len(clade) < 2:
            raise InputError(
                f"the forced clade {listed(clade) or '()'} has fewer than two taxa. Name all its "
                'taxa together, as in --clade "A,B" or clades=[["A", "B"]].'
            )
    return clades

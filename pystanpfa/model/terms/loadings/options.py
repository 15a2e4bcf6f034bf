"""The options of the loadings' prior and constraint."""

from functools import partial

from ....base.option import FILE, NAME, NUMBER, NUMBERS, SWITCH, Kind, Option, Owner
from ...options import of_mixed

# Any prior takes a constraint, so advice names the default one.
_any_prior = partial(Option, of=Owner("prior", "Independent"))
_independent = partial(Option, of=Owner("prior", "Independent", "independent"))
_shrinkage = partial(Option, of=Owner("prior", "Shrinkage", "shrinkage"))

OPTIONS = (
    Option("prior", NAME, "independent or shrinkage.", unset="independent"),
    _any_prior("constraint", NAME, "orthogonal, triangular, hybrid or mask.", "orthogonal"),
    _independent(
        "hybrid_trait",
        NAME,
        "The trait that loads on factor 1 alone.",
        unset="the first",
        keyword="trait",
    ),
    _any_prior("mask", FILE, "Factors by traits: 1 for a free loading, 0 for a zero."),
    _independent("loadings_sd", NUMBER, "Independent: each loading's prior sd.", 1, keyword="sd"),
    _shrinkage("strength", NUMBER, "Shrinkage: larger shrinks harder.", 10),
    _shrinkage("spacing", NUMBER, "Shrinkage: the largest ratio of a scale to the last.", 0.9),
    _shrinkage("no_ordering", SWITCH, "Shrinkage: leave the scales unordered."),
    _shrinkage("shapes", NUMBERS, "Shrinkage: the multipliers' gamma shapes."),
    _shrinkage("rates", NUMBERS, "Shrinkage: the multipliers' gamma rates.", unset="1"),
    _shrinkage("stiefel", Kind("MAP", str), "Shrinkage: split, polar or householder.", "split"),
    of_mixed("row_scale", NUMBER, "Mixed: the prior scale of constrained loadings.", 1),
    of_mixed("wishart_scale", NUMBER, "Mixed: that of the others' covariance.", 0.1),
)

"""The options of a sample of trees, and of a tree that is inferred from sequences."""

from functools import partial

from ....base.option import COUNT, HOW, NAME, NUMBER, Kind, Option, Owner

_phylogeny = partial(Option, of=Owner("phylogeny", "Phylogeny"), needs="sequences")

OPTIONS = (Option("trees", HOW, "A sample of trees: pooled or joint.", "pooled"),)

FROM_SEQUENCES = (
    _phylogeny("substitution", NAME, "hky or gtr.", "hky"),
    _phylogeny("gamma_categories", COUNT, "Rates across sites. With 1, all are the same.", 4),
    _phylogeny("clock", NAME, "lognormal or strict.", "lognormal"),
    _phylogeny("tree_prior", NAME, "coalescent or yule.", "coalescent"),
    _phylogeny(
        "clade",
        Kind("TAXON,...", list),
        "Taxa that must form a clade. Repeatable.",
        (),
        unset="",
        keyword="clades",
    ),
    _phylogeny("population_size", NUMBER, "Fixes the coalescent's size.", unset="inferred"),
)

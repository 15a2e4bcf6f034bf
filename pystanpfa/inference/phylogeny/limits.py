"""What inferring the tree cannot do, and how large an alignment it can take."""

import math
from collections.abc import Iterator

from ...base.findings import NOTE, Finding
from ...data import Data
from ...errors import InputError
from ...model import Model
from ..budget import physical_memory
from ..settings import Settings

# In units of `work`, in which 73 taxa with 1,100 patterns are 1.
PRACTICAL_WORK = 15.0
MOST_WORK = 300.0
_CURE = (
    "Infer the trees with a program made for that, such as BEAST or MrBayes, and give their sample "
    "in place of --sequences."
)


def work(n_taxa: int, n_patterns: int, n_rates: int = 4) -> float:
    """Roughly what a sweep costs: a few moves a node, each on a path to the root."""
    on_paths = n_taxa * math.log2(n_taxa) * n_patterns * n_rates
    # Each move also passes once over the whole tree, for the prior and the traits.
    return (on_paths + 40 * n_taxa**2) / 2.2e6


def check_inference(data: Data, model: Model, settings: Settings) -> Iterator[Finding]:
    """Refuse what cannot be done for these sequences, and warn of what will take hours."""
    if not data.sequences or not model.phylogeny:
        return
    wants_stan = settings.sampler == "nuts" or settings.engine != "embedded"
    if wants_stan or settings.program is not None or settings.target_accept is not None:
        raise InputError(
            "Stan cannot sample trees, so sequences need the default sampler. Fit without "
            "--sampler nuts, --engine, --target-accept and --program. To use Stan, give that fit's "
            "trees.nex as a sample of trees."
        )
    n_patterns = len(data.sequences.patterns[1])
    n_rates = model.phylogeny.gamma_categories
    size = f"{data.n_taxa:,} taxa and {n_patterns:,} site patterns"
    needed = settings.chains * 32 * n_patterns * data.n_taxa * (2 * n_rates + 1)
    if needed > (available := physical_memory() or math.inf):
        raise InputError(
            f"inferring the tree of {size} needs {needed / 2**30:,.1f} GB of memory, and this "
            f"machine has {available / 2**30:,.1f} GB. {_CURE}"
        )
    if (cost := work(data.n_taxa, n_patterns, n_rates)) > MOST_WORK:
        raise InputError(f"inferring the tree of {size} would take days. {_CURE}")
    if cost > PRACTICAL_WORK:
        yield Finding(
            kind="slow_tree",
            severity=NOTE,
            figures={"n_taxa": data.n_taxa, "n_patterns": n_patterns},
            cures=("give_trees",),
            text=f"With {size}, inferring the tree takes hours, and may not converge. {_CURE}",
        )

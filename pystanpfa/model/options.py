"""The options of a model as a whole. Each term has its own beside it, as `options.py`."""

from functools import partial

from ..base.option import NAME, NUMBER, Option, Owner

USUAL = "paper, or mixed if the data need it"
# An option that is a field of `Mixed`.
of_mixed = partial(Option, of=Owner("model", "Mixed", "mixed"))

OPTIONS = (
    Option("model", NAME, "paper, or mixed: traits also evolve on their own.", unset=USUAL),
    of_mixed("degrees", NUMBER, "Mixed: the half-t priors' degrees of freedom.", 3),
)

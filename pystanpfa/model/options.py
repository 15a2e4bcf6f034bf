"""The options of a model as a whole. Each term has its own beside it, as `options.py`."""

from functools import partial

from ..base.option import NAME, NUMBER, Option, Owner

USUAL = "paper, or mixed if the data need it"
# An option that is a field of `Mixed`, and so of `Full`. Advice names the class that needs it.
of_mixed = partial(Option, of=Owner("model", "Mixed", "mixed", ("full",)))
of_full = partial(Option, of=Owner("model", "Full", "full", ("mixed",)))

OPTIONS = (
    Option(
        "model",
        NAME,
        "full, mixed or paper. The full model takes the mixed one's flags too.",
        unset=f"full; with --factors, {USUAL}",
    ),
    of_mixed("degrees", NUMBER, "Mixed: the half-t priors' degrees of freedom.", 3),
)

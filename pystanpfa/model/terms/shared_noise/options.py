"""The options of the noise that traits share."""

from ....base.option import COUNT, NUMBER, SWITCH, Option
from ...options import of_full

SHARED_NOISE = Option(
    "shared_noise",
    SWITCH,
    "Whether the traits of one taxon share noise.",
    unset="only in the full model",
    negatable=True,
)
# Those that mean nothing without that noise.
SETTINGS = (
    Option("noise_factors", COUNT, "Shared noise: its number of factors.", unset="learned"),
    of_full("noise_wishart_scale", NUMBER, "Shared noise: --wishart-scale for its loadings.", 0.01),
)
OPTIONS = (SHARED_NOISE, *SETTINGS)

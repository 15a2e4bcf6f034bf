"""The options of discrete traits."""

from ....base.option import NUMBER, Option

OPTIONS = (
    Option("liability_precision", NUMBER, "Discrete traits' residual precision.", 1),
    Option("cutpoint_sd", NUMBER, "The prior sd of cut points and of levels' thresholds.", 3),
)

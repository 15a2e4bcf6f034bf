"""The options of the root's prior and of the intercepts."""

from ....base.option import NUMBER, Option
from ...options import of_mixed

OPTIONS = (
    Option("root_precision", NUMBER, "The factors' precision at the root.", 0.001),
    of_mixed("intercept_sd", NUMBER, "Mixed: each intercept's prior sd.", 10),
    of_mixed("threshold_sd", NUMBER, "Mixed: the same for a binary trait.", 3),
)

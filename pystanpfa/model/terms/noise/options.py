"""The options of the noise's prior."""

from functools import partial

from ....base.option import NUMBER, Option, Owner
from ...options import of_mixed

_gamma = partial(Option, of=Owner("precision_prior", "Gamma"))

OPTIONS = (
    of_mixed("noise_scale", NUMBER, "Mixed: the prior scale of the noise's sd.", 1),
    of_mixed("noise_floor", NUMBER, "Mixed: a soft floor under the noise's variance.", 0.0001),
    _gamma("precision_shape", NUMBER, "The residual precisions' gamma shape.", 1, keyword="shape"),
    _gamma("precision_rate", NUMBER, "The residual precisions' gamma rate.", 1, keyword="rate"),
)

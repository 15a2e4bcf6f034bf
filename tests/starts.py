"""Points for chains and programs to start from."""

import numpy as np

from pystanpfa.model import Mode


def mode_of(loadings, precision, cutpoints=(), process_value=np.nan, tree=0, *found, **others):
    """`found` is the log density, and then the number of starts that ended there."""
    values = {"loadings": loadings, "precision": precision, "cutpoints": cutpoints, **others}
    arrays = {name: np.asarray(x, dtype=float) for name, x in values.items() if x is not None}
    return Mode(arrays, process_value, tree, *found)

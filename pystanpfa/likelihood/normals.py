"""Standard normal draws in bulk, several times as fast as asking a generator for each one.

This is the ziggurat of Marsaglia and Tsang (2000), fed by SplitMix64 (Steele, Lea and Flood 2014).
Both are compiled into the loop, where a NumPy generator would be called through a pointer.
"""

import math

import numpy as np

from ..arrays import Floats
from .compiled import kernel

_N_LAYERS = 256
_TAIL_START = 3.6541528853610088  # With this, the layers' areas are equal.


def _layer_widths() -> Floats:
    """Half the width of each layer under exp(-x² / 2), from the bottom, and then 0."""
    height = math.exp(-(_TAIL_START**2) / 2)
    area = _TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    widths = [area / height, _TAIL_START]
    while len(widths) < _N_LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)


@kernel
def standard_normals(n_rows: int, n_columns: int, rng: np.random.Generator) -> Floats:
    """A matrix of independent draws, which follows from the state of `rng`."""
    drawn, count = np.empty(n_rows * n_columns), 0
    state = np.uint64(rng.random() * 2.0**53) * np.uint64(0xD1342543DE82EF95)
    while count < len(drawn):
        state += np.uint64(0x9E3779B97F4A7C15)
        bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        layer = bits & np.uint64(_N_LAYERS - 1)
        above = layer + np.uint64(1)
        x = (np.int64(bits) >> 11) * 2.0**-52 * _WIDTHS[layer]
        if abs(x) >= _WIDTHS[above]:
            if layer == 0:
                beyond = rng.standard_exponential() / _TAIL_START
                while beyond * beyond > 2 * rng.standard_exponential():
                    beyond = rng.standard_exponential() / _TAIL_START
                x = math.copysign(_TAIL_START + beyond, x)
            else:
                height = _HEIGHTS[layer] + rng.random() * (_HEIGHTS[above] - _HEIGHTS[layer])
                if height > math.exp(-x * x / 2):
                    continue
        drawn[np.uint64(count)] = x
        count += 1
    return drawn.reshape((n_rows, n_columns))

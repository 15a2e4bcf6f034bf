"""All that these tests take from below the public interface, so that a move is mended once."""

import numpy as np

from pystanpfa.cli.app import build
from pystanpfa.inference.settings import Settings
from pystanpfa.model import Model
from pystanpfa.report.command import repeat_code, repeat_command
from pystanpfa.selection.plan import Plan

__all__ = ["build", "hidden_cells", "repeat_code", "repeat_command"]


def hidden_cells(data, folds, seed, fold_seed):
    """Each fold's cells, counted row by row."""
    settings = Settings(seed=seed)
    plan = Plan(candidates=(Model(1),), settings=settings, folds=folds, fold_seed=fold_seed)
    return [np.flatnonzero(hidden).tolist() for hidden in plan.hidden_cells(data)]

"""The terms of a model: frozen values that check themselves."""

from .loadings import (
    CONSTRAINTS,
    PRIORS,
    STIEFEL_MAPS,
    Independent,
    Multipliers,
    Prior,
    Shrinkage,
)
from .parameters import Draw, Parameter
from .processes import PROCESSES, BrownianMotion, EarlyBurst, OrnsteinUhlenbeck, Pagel, Process
from .residuals import Gamma
from .specification import MAX_FACTORS, TREE_MODES, Model
from .validation import check_count, check_positive

__all__ = [
    "CONSTRAINTS",
    "MAX_FACTORS",
    "PRIORS",
    "PROCESSES",
    "STIEFEL_MAPS",
    "TREE_MODES",
    "BrownianMotion",
    "Draw",
    "EarlyBurst",
    "Gamma",
    "Independent",
    "Model",
    "Multipliers",
    "OrnsteinUhlenbeck",
    "Pagel",
    "Parameter",
    "Prior",
    "Process",
    "Shrinkage",
    "check_count",
    "check_positive",
]

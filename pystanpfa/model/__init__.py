"""The terms of a model: frozen values that check themselves."""

from .loadings import PRIORS, Independent, Multipliers, Prior, Shrinkage
from .mixed import Mixed
from .parameters import Draw, Parameter
from .phylogeny import Phylogeny
from .processes import PROCESSES, BrownianMotion, EarlyBurst, OrnsteinUhlenbeck, Pagel, Process
from .residuals import Gamma
from .specification import Model
from .validation import check_count, check_positive

__all__ = [
    "PRIORS",
    "PROCESSES",
    "BrownianMotion",
    "Draw",
    "EarlyBurst",
    "Gamma",
    "Independent",
    "Mixed",
    "Model",
    "Multipliers",
    "OrnsteinUhlenbeck",
    "Pagel",
    "Parameter",
    "Phylogeny",
    "Prior",
    "Process",
    "Shrinkage",
    "check_count",
    "check_positive",
]

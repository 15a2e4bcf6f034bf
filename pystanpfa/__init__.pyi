# The public names. Type checkers and the manual read this file, and so does `__init__.py`.

from . import datasets as datasets
from .analysis import fit as fit
from .data import Data as Data
from .data.tree import Tree as Tree
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import InputError as InputError
from .export.inputs import export_stan as export_stan
from .export.outputs import from_cmdstan as from_cmdstan
from .export.plain import read_cmdstan as read_cmdstan
from .export.plain import stan_data as stan_data
from .export.plain import stan_program as stan_program
from .fits import Fit as Fit
from .fits import read_fit as read_fit
from .inference.stan.source import get_include as get_include
from .io.loader import InputWarning as InputWarning
from .io.loader import load as load
from .io.trees.reader import read_trees as read_trees
from .model import BrownianMotion as BrownianMotion
from .model import EarlyBurst as EarlyBurst
from .model import Full as Full
from .model import Gamma as Gamma
from .model import Independent as Independent
from .model import Mixed as Mixed
from .model import OrnsteinUhlenbeck as OrnsteinUhlenbeck
from .model import Pagel as Pagel
from .model import Parameter as Parameter
from .model import Phylogeny as Phylogeny
from .model import Quantities as Quantities
from .model import Shrinkage as Shrinkage
from .model import StanParts as StanParts
from .model import Term as Term
from .model.evaluation import log_likelihood as log_likelihood
from .selection.cross_validation import select as select
from .selection.result import Selection as Selection
from .simulation import Simulation as Simulation
from .simulation import simulate as simulate

__version__: str

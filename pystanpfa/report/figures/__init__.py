"""The figures. Each function returns a Matplotlib Figure, with no pyplot and no display."""

from .coefficients import plot_coefficients as plot_coefficients
from .correlations import plot_correlations as plot_correlations
from .factors import plot_factors as plot_factors
from .loadings import plot_loadings as plot_loadings
from .process import plot_process as plot_process
from .rates import plot_rates as plot_rates
from .selection import plot_selection as plot_selection
from .shape import plot_shape as plot_shape
from .shares import plot_shares as plot_shares
from .traces import plot_traces as plot_traces
from .tree import plot_tree as plot_tree
from .variance import plot_variance as plot_variance

"""What to run when a check fails under the mixed model: the full one, with its factors learned."""

from dataclasses import replace

from ..model import Independent
from ..model.factor_counts import first_factors
from ..model.terms.process.processes import BrownianMotion
from ..results.posterior import Posterior
from .command import _arguments, _sampling, _shell


def full_command(fit: Posterior) -> str:
    """A line for the shell, or of Python where the data came from no file."""
    old = fit.model
    # The number of factors is learned only under the usual prior. Pagel's lambda is shared noise.
    model = replace(
        old,
        n_factors=first_factors(fit.data),
        prior=Independent(),
        process=BrownianMotion() if old.process.acts_as_noise else old.process,
        rotation_invariant=True,
        shared_noise=True,
        branch_rates="vary",
        noise_factors=None,
        learns_factors=True,
    )
    sampling = {name: x for name, x in _sampling(fit).items() if name in ("seed", "chains")}
    in_shell = _shell(fit, model, sampling, "full")
    return in_shell or f"pfa.fit(fit.data, {_arguments(model, sampling, 'fit')})"

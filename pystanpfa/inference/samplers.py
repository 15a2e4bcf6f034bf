"""Which sampler runs a model."""

from ..base.progress import Progress
from ..data import Data
from ..errors import InputError
from ..model import Mode, Model
from . import gibbs
from .draws import Sampler
from .gibbs.schemes import scheme_for
from .settings import Settings
from .stan.programs import uses_shortcut

# NUTS must promise this much more, as it starts more slowly and can diverge.
_MARGIN = 1.3
_BRIEF_MARGIN = 5.0


def check_sampler(model: Model, settings: Settings) -> None:
    """Refuse a sampler that cannot run this model or on this engine."""
    if settings.sampler != "gibbs":
        return
    if not gibbs.supports(model, settings):
        what = "a half-life for each factor" if settings.program is None else "a Stan program"
        raise InputError(f"the Gibbs sampler cannot run {what}. Use --sampler nuts, or auto.")
    if settings.engine != "embedded":
        raise InputError(
            "the Gibbs sampler does not use Stan, so it cannot run on CmdStan. "
            "Leave out --engine, or use --sampler nuts."
        )


def start_sampler(
    data: Data,
    model: Model,
    settings: Settings,
    mode: Mode,
    progress: Progress,
    *,
    brief: bool = False,
) -> Sampler:
    """The sampler that the settings ask for, warmed up near `mode`.

    `brief` says that few draws will be wanted, which favours Gibbs and its short warm-up.
    """
    check_sampler(model, settings)
    if may_use_gibbs(model, settings):
        sampler = gibbs.GibbsSampler(data, model, settings, mode, progress)
        advantage = nuts_advantage(data, model, sampler.correlation_time)
        if settings.sampler == "gibbs" or advantage < (_BRIEF_MARGIN if brief else _MARGIN):
            return sampler
    from .stan.nuts import NutsSampler

    return NutsSampler(data, model, settings, mode, progress)


def nuts_advantage(data: Data, model: Model, correlation_time: float) -> float:
    """Roughly how many times as efficient as Gibbs NUTS would be.

    The form and the constants are fitted to `python -m benchmarks samplers`.
    """
    if not scheme_for(model).rivals_nuts or data.discrete.any() or len(data.trees) > 1:
        return 0.0
    n_loadings = model.n_factors * data.n_traits
    weight = 0.6 if uses_shortcut(data, model) else 0.3
    if model.prior.shrinks:
        weight /= 3
    if model.process.parameter:
        # Gibbs moves a process's parameter in Python, at a fixed cost a sweep.
        weight *= 1 + 1400 / (data.n_taxa * model.n_factors)
    return weight * correlation_time / n_loadings


def may_use_gibbs(model: Model, settings: Settings) -> bool:
    """Whether the settings and the model leave Gibbs as a choice."""
    wants_nuts = settings.engine != "embedded" or settings.target_accept is not None
    allowed = settings.sampler == "gibbs" or (settings.sampler == "auto" and not wants_nuts)
    return allowed and gibbs.supports(model, settings)

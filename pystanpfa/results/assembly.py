"""From the verdict on a run to the record of a fit."""

import os
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..base.codec import field_values, to_json_values
from ..base.findings import Finding
from ..errors import InputError
from ..inference.findings import findings_of
from ..inference.identified import Unjudged
from ..inference.retries import CAREFUL_ACCEPTANCES
from ..inference.stan.source import flatten
from ..inference.verdict import Outcome
from ..storage.record import Record


def record_of(outcome: Outcome, known: Iterable[Finding] = ()) -> Record:
    """Wrap the outcome, with the findings that were `known` before sampling.

    No draws are copied, and no result is computed until it is asked for.
    """
    asked = field_values(outcome.settings)
    used = {
        "sampler": outcome.sampler,
        "sampler_asked": asked["sampler"],
        "draws_per_chain": outcome.draws.n_draws,
    }
    if any(outcome.discarded):
        used["discarded_runs"] = sum(outcome.discarded)
        used["retry_target_accept"] = CAREFUL_ACCEPTANCES[max(outcome.discarded) - 1]
    in_place = {each.parameter.name for each in outcome.stand_ins}
    return Record(
        data=outcome.data,
        model=outcome.model,
        settings=to_json_values(asked | used),
        draws=outcome.draws,
        rhat={name: x for name, x in outcome.rhat.items() if name not in in_place},
        ess={name: x for name, x in outcome.ess.items() if name not in in_place},
        unjudged=_unjudged(outcome),
        converged=bool(outcome.converged),
        findings=(*findings_of(outcome), *known),
        modes=tuple(outcome.modes),
        switching=tuple((int(a), int(b)) for a, b in outcome.switching),
        trees_alone=outcome.trees_alone,
        program=_program_text(outcome.settings.program),
    )


def _unjudged(outcome: Outcome) -> Unjudged | None:
    """With the worst figures of what was judged in its place."""
    if outcome.unjudged is None:
        return None
    names = [each.parameter.name for each in outcome.stand_ins]
    rhat = np.concatenate([outcome.rhat[name] for name in names])
    ess = np.concatenate([outcome.ess[name] for name in names])
    # These skip what cannot vary, and give NaN in silence if nothing does.
    worst = float(np.fmax.reduce(rhat))
    least = float(np.fmin.reduce(ess))
    return replace(outcome.unjudged, r_hat=worst, ess=least)


def _program_text(path: str | os.PathLike[str] | None) -> str | None:
    if path is None:
        return None
    try:
        return flatten(path)
    except InputError:
        # The file moved while it was being sampled, which must not cost the draws.
        return None

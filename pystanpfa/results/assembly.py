"""From the verdict on a run to the record of a fit."""

import os
from collections.abc import Iterable

from ..base.codec import field_values, to_json_values
from ..base.findings import Finding
from ..errors import InputError
from ..inference.findings import findings_of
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
    return Record(
        data=outcome.data,
        model=outcome.model,
        settings=to_json_values(asked | used),
        draws=outcome.draws,
        rhat=outcome.rhat,
        ess=outcome.ess,
        converged=bool(outcome.converged),
        findings=(*findings_of(outcome), *known),
        modes=tuple(outcome.modes),
        switching=tuple((int(a), int(b)) for a, b in outcome.switching),
        trees_alone=outcome.trees_alone,
        program=_program_text(outcome.settings.program),
    )


def _program_text(path: str | os.PathLike[str] | None) -> str | None:
    if path is None:
        return None
    try:
        return flatten(path)
    except InputError:
        # The file moved while it was being sampled, which must not cost the draws.
        return None

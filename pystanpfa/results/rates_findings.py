"""What a fit's rates say: clades that are fast or slow, rows to check, and the effect of ties."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Floats
from ..base.findings import CAUTION, NOTE, Finding
from ..base.memo import once_for_each
from ..base.prose import counted, joined
from ..errors import listed
from ..storage.record import Record
from .rates import ratio_table
from .rates_draws import rate_draws
from .rates_search import ERROR_RATE, FEWEST_DRAWS, CladeSearch, jumps
from .rates_ties import Ties, ties_of

if TYPE_CHECKING:
    from .posterior import Posterior

CLADE_RATES = "clade_rates"
ROWS_TO_CHECK = "rows_to_check"
TIED_RATES = "tied_rates"
# Fast and slow clades are answers, and no reason for doubt.
RATE_WARNING_KINDS = (ROWS_TO_CHECK, TIED_RATES)

_ROWS_NAMED = 5
_TRAITS_NAMED = 3
_UNSURE = " Only a fit that has converged can settle that."


def rate_findings(fit: Posterior) -> tuple[Finding, ...]:
    """At most one finding of each of the three kinds. There are none if rates are constant."""
    return _findings(fit._record) if can_judge_rates(fit._record) else ()


def named_clades(fit: Posterior) -> list[dict[str, Any]]:
    """Those that are clearly fast or slow, each with its row of `rate_ratio` and its `node`."""
    return next((x.figures["clades"] for x in rate_findings(fit) if x.kind == CLADE_RATES), [])


def rows_to_check(fit: Posterior) -> list[dict[str, Any]]:
    """Each `taxon` that stands out, with the `ratio` of its rate to that of the branches nearby."""
    return next((x.figures["rows"] for x in rate_findings(fit) if x.kind == ROWS_TO_CHECK), [])


def can_judge_rates(record: Record) -> bool:
    has_draws = record.model.has_rates and record.draws.log_rates is not None
    return has_draws and rate_draws(record).n_draws >= FEWEST_DRAWS


@once_for_each
def _findings(record: Record) -> tuple[Finding, ...]:
    draws = rate_draws(record)
    jump = jumps(draws)
    ties = ties_of(record)
    found = []
    if clades := CladeSearch(draws, ~np.isnan(jump)).clades():
        found.append(_clades(record, clades, ties.drive_rates))
    if not np.isnan(jump[: record.data.n_taxa]).all():
        found.append(_rows(record, jump[: record.data.n_taxa]))
    if ties.drive_rates:
        found.append(_ties(ties))
    return tuple(found)


def _clades(record: Record, clades: list[tuple[int, bool]], has_ties: bool) -> Finding:
    named = [_figures_of(record, node, is_fast) for node, is_fast in clades]
    places = [
        f'the one that "{x["tip_a"]}" and "{x["tip_b"]}" span ({counted(x["n_tips"], "tip")}), at '
        f"{times(x['typical'])} times the rate of the rest (95% interval "
        f"{times(x['typical_lower'])} to {times(x['typical_upper'])})"
        for x in named
    ]
    ways = dict.fromkeys("fast" if is_fast else "slow" for _, is_fast in clades)
    subject = counted(len(named), "clade") if len(named) > 1 else "One clade"
    verb = "are clearly" if len(named) > 1 else "is clearly"
    trust = (
        "Allowing for every clade that was looked at, the chance of a wrong call under the model "
        f"is at most {ERROR_RATE:.0%}.{'' if record.converged else _UNSURE}"
    )
    if has_ties:
        # Ties make the clades without them look fast, so the error rate does not hold.
        verb = "seem" if len(named) > 1 else "seems"
        trust = "But ties between sister taxa may be the only cause."
    return Finding(
        kind=CLADE_RATES,
        severity=NOTE,
        figures={"clades": named, "error_rate": None if has_ties else ERROR_RATE},
        text=f"{subject} {verb} {' or '.join(sorted(ways))}: {'; '.join(places)}. That compares "
        f"typical branches. {trust}",
    )


def _figures_of(record: Record, node: int, is_fast: bool) -> dict[str, Any]:
    row = ratio_table(record, node).to_dict("records")[0]
    return {str(name): value for name, value in row.items()} | {"node": node, "is_fast": is_fast}


def _rows(record: Record, jump: Floats) -> Finding:
    tips = np.argsort(-jump, kind="stable")[: np.count_nonzero(~np.isnan(jump))]
    rows = [(record.data.taxa[tip], math.exp(jump[tip])) for tip in tips]
    places = [f'"{taxon}" ({times(ratio)} times as fast)' for taxon, ratio in rows[:_ROWS_NAMED]]
    if len(rows) > _ROWS_NAMED:
        places.append(f"{len(rows) - _ROWS_NAMED:,} more")
    subject = "One taxon" if len(rows) == 1 else f"{len(rows):,} taxa"
    return Finding(
        kind=ROWS_TO_CHECK,
        severity=CAUTION,
        figures={"rows": [{"taxon": taxon, "ratio": ratio} for taxon, ratio in rows]},
        cures=("check_data",),
        text=f"{subject} changed far faster than the branches nearby: {joined(places)}."
        f"{'' if record.converged else _UNSURE} Check {'its row' if len(rows) == 1 else 'the rows'}"
        " for a mistake, such as a wrong unit or name, and the tree for a misplaced tip. If all is "
        "right, the change is real. The correlations allow for it, but it raises the mean rate, "
        "and so the phylogenetic signal.",
    )


def _ties(ties: Ties) -> Finding:
    signs = []
    if ties.rate is not None:
        signs.append(f"tips that tie in most traits have {times(ties.rate)} times others' rate")
    if ties.at_cut:
        verb = "is at its" if len(ties.at_cut) == 1 else "are at their"
        signs.append(f"{joined(ties.at_cut)} {verb} limit")
    claim = "drive" if ties.rate is not None else "may drive"
    other = "" if ties.rate is not None else " Skewed traits that need a log can do that too."
    share = f"{ties.share:.0%}" if ties.share >= 0.01 else "under 1%"
    return Finding(
        kind=TIED_RATES,
        severity=CAUTION,
        figures=vars(ties),
        cures=("check_data", "known_errors", "constant_rates"),
        text=f"Ties or rounding {claim} the rates. Sister taxa have exactly equal values in "
        f"{counted(ties.n_tied, 'comparison')} ({share}), most often of "
        f"{listed(ties.traits[:_TRAITS_NAMED])}. The model takes that for almost no evolution: "
        f"{', and '.join(signs)}.{other} So a clade that seems fast or slow may only differ in how "
        "its values were recorded. Leave out values that were copied from a relative, give "
        "rounded ones a known error (--se), or see whether your conclusions hold with one rate "
        "(--branch-rates constant).",
    )


def times(ratio: float) -> str:
    """Two significant digits, and never an exponent."""
    text = np.format_float_positional(ratio, 2, unique=False, fractional=False, trim="-")
    return text if ratio < 100 else f"{float(text):,.0f}"

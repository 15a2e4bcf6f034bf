"""The table of factors that the terminal shows."""

from textwrap import fill

import numpy as np

from ..fits import Fit
from ..report import estimates, factor_summary
from ..report.phrases import percent
from .console import aligned

_TRAITS_A_FACTOR = 3
_WIDTH = 96


def factors_text(fit: Fit) -> str:
    """Each factor's share of all variance, whether it is in effect, and if so its loadings."""
    total, heritable = (estimates.shares(fit, name) for name in ("total", "heritable"))
    loadings = estimates.loadings(fit, factor_summary.SCALE)["mean"]
    free = fit.model.free_loadings(fit.data)
    names = fit.data.trait_names
    header = ("factor", "all variance (95%)", "in effect", "agreement", "heritable")
    rows: list[tuple[str, ...]] = [(*header, "strongest loadings")]
    for k, factor in enumerate(fit.identification().to_dict("records")):
        share = "{} ({} to {})".format(*(percent(total[x][k]) for x in estimates.ESTIMATES))
        agreement = f"{factor['agreement']:z.2f}"
        if not factor["in_effect"]:
            rows.append((str(k + 1), share, "no", agreement, "", ""))
            continue
        order = [j for j in np.argsort(-np.abs(loadings[k]), kind="stable") if free[k, j]]
        traits = ", ".join(f"{names[j]} {loadings[k, j]:+.2f}" for j in order[:_TRAITS_A_FACTOR])
        state = "yes, mixes" if factor["mixes_with"] else "yes"
        rows.append((str(k + 1), share, state, agreement, percent(heritable["mean"][k]), traits))
    notes = [factor_summary.in_effect(fit), factor_summary.rotation(fit)]
    if fit.n_effective_factors:
        notes += [factor_summary.AGREEMENT, factor_summary.HERITABLE, factor_summary.LOADINGS]
    else:
        rows = [row[:3] for row in rows]
    table = aligned(rows, text_columns=range(len(rows[0])))
    return f"{table}\n\n{fill(' '.join(filter(None, notes)), _WIDTH)}"

"""What the terminal says of a fit's factors, correlations, rates and noise."""

from collections.abc import Iterator
from textwrap import fill

import numpy as np
import pandas as pd

from ..base.prose import counted
from ..fits import Fit
from ..report import estimates, factor_summary, statements
from ..report.phrases import percent
from .console import aligned

_TRAITS_A_FACTOR = 3
_PAIRS_SHOWN = 3
_WIDTH = 96


def paragraphs(fit: Fit) -> Iterator[str]:
    """The answers, in the order in which to read them."""
    if fit.model.n_factors:
        yield factors_text(fit)
    if split := statements.own_evolution(fit):
        yield _filled(split) if fit.model.has_part_of_full else split
    if not fit.model.has_part_of_full:
        return
    if fit.model.n_factors and estimates.has_few_pairs(fit):
        yield correlations_text(fit.correlations(), "Evolution", "in their changes along the tree")
    if estimates.has_shared_noise(fit) and estimates.has_few_pairs(fit):
        yield correlations_text(fit.noise_correlations(), "Noise", "in what is not inherited")
    if rates := statements.rates(fit):
        yield _filled(" ".join(["Rates:", *rates]))


def _filled(text: str) -> str:
    return fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def correlations_text(table: pd.DataFrame, title: str, where: str) -> str:
    """How many pairs' intervals exclude zero, how many would by chance, and the strongest."""
    clear = table[(table["lower"] > 0) | (table["upper"] < 0)]
    if clear.empty:
        return _filled(f"{title}: No two traits are clearly correlated {where}.")
    if len(table) == 1:
        text = f"The two traits are correlated {where}: the 95% interval excludes 0."
    else:
        text = (
            f"In {len(clear):,} of {counted(len(table), 'pair')}, the traits are correlated "
            f"{where}: the 95% interval excludes 0. Chance alone can do that in about 1 pair in "
            "20." + (" The strongest:" if len(clear) > _PAIRS_SHOWN else "")
        )
    strongest = clear.sort_values("mean", key=np.abs, ascending=False, kind="stable")
    rows = [
        (
            "",
            f"{x['trait']}, {x['other']}",
            f"{x['mean']:+.2f} ({x['lower']:+.2f} to {x['upper']:+.2f})",
        )
        for x in strongest.head(_PAIRS_SHOWN).to_dict("records")
    ]
    return f"{_filled(f'{title}: {text}')}\n{aligned(rows, text_columns=(0, 1, 2))}"


def factors_text(fit: Fit) -> str:
    """Each factor's share of all variance, whether it is in effect, and if so its loadings."""
    total, heritable = (estimates.shares(fit, name) for name in ("total", "heritable"))
    loadings = estimates.loadings(fit, factor_summary.SCALE)["mean"]
    free = fit.model.free_loadings(fit.data)
    names = fit.data.trait_names
    header = ("factor", "all variance (95%)", "in effect", "agreement", "heritable")
    rows: list[tuple[str, ...]] = [(*header, "strongest loadings")]
    shown = estimates.shown_factors(fit)
    if not shown:
        return _filled(factor_summary.in_effect(fit))
    for factor in fit.identification().to_dict("records"):
        if factor["factor"] not in shown:
            continue
        k = factor["factor"] - 1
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

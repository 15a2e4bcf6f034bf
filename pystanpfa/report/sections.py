"""The sections of the page, in order. Each says whether it applies, and what it shows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.prose import counted, joined
from ..errors import warnings_among
from ..inference.counting.in_draws import is_counted
from ..inference.pilot.modes import RIVAL_GAP
from ..inference.verdict import MAX_CLADE_SPREAD, MAX_RHAT, MIN_ESS
from ..results.posterior import Posterior
from . import (
    covariates,
    estimates,
    factor_summary,
    own_terms,
    page_tables,
    phylogeny,
    rates,
    statements,
)
from .citations import cited_in
from .command import repeat_code, repeat_command
from .labels import trait_labels
from .methods import methods_text
from .phrases import fixed, number, percent, plain_levels_notes, tree_name

_STRONGEST = 5


@dataclass(frozen=True)
class Section:
    """A part of the page.

    Attributes:
        name: Its anchor, and the name of its template in `templates/sections/`.
        link: The words of the link to it at the top of the page, if it has one.
        content: The values that its template reads, as `section`.
        applies: Whether a fit's page has it.
    """

    name: str
    link: Callable[[Posterior], str] | None
    content: Callable[[Posterior], dict[str, Any]] = lambda fit: {}
    applies: Callable[[Posterior], bool] = lambda fit: True


def _verdict(fit: Posterior) -> dict[str, Any]:
    rhat, ess = estimates.worst_diagnostics(fit)
    n_chains, n_draws = estimates.draws(fit, "precision").shape[:2]
    facts = {
        "Largest R-hat": (fixed(rhat, 3), f"at most {MAX_RHAT} is good"),
        "Least effective sample size": (fixed(ess, 0), f"at least {MIN_ESS} is good"),
        "Draws": (f"{n_chains * n_draws:,}", f"in {counted(n_chains, 'chain')}"),
    }
    if fit.settings["sampler"] != "gibbs":
        facts["Divergences"] = (f"{estimates.divergences(fit).sum():,}", "there should be none")
    if fit.data.sequences:
        spread = fixed(fit.clades()["spread"].max(), 3)
        facts["Largest spread of a clade"] = (spread, f"at most {MAX_CLADE_SPREAD} is good")
    warned = [(finding.words, finding.command) for finding in statements.in_order(fit)]
    warned += [(text, None) for text in warnings_among(fit.data.notes)]
    if fit.selection is not None and not fit.selection.table["converged"].all():
        text = "Some cross-validation fits did not converge, so the choice may be wrong."
        warned.append((text, None))
    if not fit.converged:
        state = "bad"
        headline = "This fit did not converge. Do not trust what follows."
    elif warned:
        state = "mixed"
        headline = "This fit converged, but read these warnings before using it."
    else:
        state = "good"
        headline = "This fit converged, with no warnings."
    return {
        "state": state,
        "headline": headline,
        "facts": facts,
        "warnings": [(text[:1].upper() + text[1:], command) for text, command in warned],
        "shrinkage": factor_summary.advised_command(fit),
        "runner_up": _runner_up(fit),
    }


def _runner_up(fit: Posterior) -> str:
    if len(fit.modes) < 2:
        return ""
    mode = fit.modes.iloc[1]
    shares = joined([percent(mode[f"rate_share_{k}"]) for k in estimates.all_factors(fit)])
    weight = "too far below to matter"
    if mode["below_best"] <= RIVAL_GAP:
        weight = "close enough to be a rival, so rely on what the two have in common"
    return (
        f"The search found {len(fit.modes)} modes, and the chains started in the best. The "
        f"runner-up, whose factors have {shares} of the rate, is {mode['below_best']:.1f} log "
        f"units lower: {weight}."
    )


def _factors(fit: Posterior) -> list[dict[str, Any]]:
    """Each factor's share, and the traits that most clearly rise and fall with it."""
    names = trait_labels(fit).names
    clear = estimates.clear_loadings(fit, "raw")
    strength = estimates.loadings(fit, factor_summary.SCALE)["mean"]
    heritable, total = (estimates.shares(fit, name) for name in ("heritable", "total"))
    identification = fit.identification()
    mixing = factor_summary.mixing(fit)
    cards = []
    for k in np.array(estimates.shown_factors(fit), dtype=int) - 1:
        loadings = strength[k]
        order = np.argsort(-np.abs(loadings), kind="stable")
        sides = {}
        for side, sign in (("Higher", 1), ("Lower", -1)):
            members = [j for j in order if clear[k, j] and sign * loadings[j] > 0]
            sides[side] = {
                "traits": [
                    (names[j], fixed(loadings[j]), min(abs(loadings[j]), 1))
                    for j in members[:_STRONGEST]
                ],
                "more": max(len(members) - _STRONGEST, 0),
            }
        cards.append(
            {
                "number": k + 1,
                "total": page_tables.share_cell(total, k),
                "heritable": percent(heritable["mean"][k]),
                "in_effect": bool(identification["in_effect"].iloc[k]),
                "agreement": fixed(identification["agreement"].iloc[k]),
                "mixes_with": mixing[k],
                "sides": sides,
            }
        )
    return cards


def _trees(fit: Posterior) -> str:
    data = fit.data
    if len(data.trees) == 1 or data.sequences:
        return ""
    n_used = estimates.n_trees_used(fit)
    which = "All" if n_used == len(data.trees) else f"{n_used:,} of them, evenly spread,"
    used = f"{which} were fitted alone and pooled, so the traits do not reweight them."
    if fit.model.trees == "joint":
        used = (
            "The traits were allowed to weigh them, and the effective number of trees is "
            f"{number(fit.effective_trees)}."
        )
    shown = tree_name(data)
    if data.tree.name:
        shown += ", the first of them"
    return f"The sample has {len(data.trees):,} trees. {used} Figures and tree.nex use {shown}."


def _reading(fit: Posterior) -> dict[str, Any]:
    data = fit.data
    n_missing = int((~data.observed).sum())
    missing = f"{n_missing:,} ({percent(n_missing / data.observed.size)})" if n_missing else "none"
    trees = data.source.get("tree")
    facts = {
        "Traits": data.source.get("traits"),
        "Tree": ", ".join(trees) if isinstance(trees, list | tuple) else trees,
        "Taxa": f"{data.n_taxa:,} of the tree's {data.source_trees[0].n_tips:,} tips",
        "Missing cells": missing,
        "Tree height": f"{number(data.tree.height, 4)} in its own units; 1 in the model",
    }
    if data.sequences:
        file = data.source.get("sequences")
        facts |= {"Sequences": isinstance(file, str) and file, "Taxa": f"{data.n_taxa:,}"}
        facts["Tree height"] = (
            f"{number(data.tree.height, 4)} substitutions per site; 1 in the model"
        )
    return {
        "facts": {name: text for name, text in facts.items() if text},
        "notes": [*data.notes, *plain_levels_notes(data)],
        "traits": page_tables.traits(fit),
    }


def _meaning(fit: Posterior) -> dict[str, Any]:
    return {
        "factors": _factors(fit),
        "has_covariates": estimates.has_covariates(fit),
        "in_effect": factor_summary.in_effect(fit),
        "is_counted": is_counted(fit.model),
        "learns_factors": fit.model.learns_factors,
        "rotation": factor_summary.rotation(fit),
        "terms": [factor_summary.LOADINGS, factor_summary.HERITABLE, factor_summary.AGREEMENT],
        "own_evolution": statements.own_evolution(fit),
        "process": fit.process_statement,
        "trees": _trees(fit),
    }


def _correlations(fit: Posterior) -> dict[str, Any]:
    return {
        "evolution": page_tables.correlations(fit),
        "noise": page_tables.noise_correlations(fit),
    }


def _rates(fit: Posterior) -> dict[str, Any]:
    return {
        "statements": statements.rates(fit, with_warnings=True),
        "spread": rates.spread(fit),
        "tables": rates.tables(fit),
    }


def _covariates(fit: Posterior) -> dict[str, Any]:
    return {
        "statements": covariates.covariate_statements(fit),
        "tables": covariates.covariate_tables(fit),
    }


def _individuals(fit: Posterior) -> dict[str, Any]:
    return {
        "statement": covariates.individuals_statement(fit),
        "tables": covariates.individuals_tables(fit),
    }


def _own_terms(fit: Posterior) -> dict[str, Any]:
    return {"statements": own_terms.statements(fit), "tables": own_terms.page_tables(fit)}


def _phylogeny(fit: Posterior) -> dict[str, Any]:
    return {"statement": phylogeny.statement(fit), "tables": phylogeny.tables(fit)}


def _selection(fit: Posterior) -> dict[str, Any]:
    assert fit.selection is not None
    return {"notes": fit.selection.notes, "table": page_tables.selection(fit)}


def _tables(fit: Posterior) -> dict[str, Any]:
    is_shown_above = estimates.leads_with_correlations(fit)
    return {
        "tables": {
            "shares": page_tables.shares(fit),
            "variance": page_tables.variance(fit),
            "loadings": page_tables.loadings(fit),
            "cutpoints": page_tables.cutpoints(fit),
            "thresholds": page_tables.thresholds(fit),
            "process": page_tables.process(fit),
            "trees": page_tables.trees(fit),
            "modes": page_tables.modes(fit),
        },
        "correlations": None if is_shown_above else page_tables.correlations(fit),
    }


def _methods(fit: Posterior) -> dict[str, Any]:
    text = methods_text(fit)
    return {"text": text, "references": cited_in(text), "program": fit.program}


def _repeat(fit: Posterior) -> dict[str, Any]:
    return {
        "has_selection": estimates.has_selection(fit),
        "has_config": "run" in fit.settings,
        "plain_levels": fit.data.has_plain_levels,
        "command": repeat_command(fit),
        "code": repeat_code(fit),
    }


SECTIONS = (
    Section("verdict", None, _verdict),
    Section("meaning", lambda fit: "Factors" if estimates.has_factors(fit) else "Traits", _meaning),
    Section(
        "correlations", lambda fit: "Correlations", _correlations, estimates.leads_with_correlations
    ),
    Section("rates", lambda fit: "Rates", _rates, estimates.has_rates),
    Section("covariates", lambda fit: "Covariates", _covariates, estimates.has_covariates),
    Section("individuals", lambda fit: "Individuals", _individuals, estimates.has_individuals),
    Section("terms", lambda fit: "Your terms", _own_terms, own_terms.applies),
    Section("phylogeny", lambda fit: "Tree", _phylogeny, estimates.has_sequences),
    Section("selection", lambda fit: "Model choice", _selection, estimates.has_selection),
    Section("figures", lambda fit: "Figures"),
    Section("tables", lambda fit: "Tables", _tables),
    Section("reading", lambda fit: "Data", _reading),
    Section("methods", lambda fit: "Methods", _methods),
    Section("repeat", lambda fit: "Repeat", _repeat),
    Section("files", lambda fit: "Files"),
)

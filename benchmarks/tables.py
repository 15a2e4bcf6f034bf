"""Stored results as rows of text, for the terminal and for the manual."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from statistics import geometric_mean

from . import efficiency, samplers, targets
from .agreement import TRUSTED_ESS
from .cells import GRID
from .efficiency import Comparison
from .results import Record

Row = dict[str, str]
SAMPLER_NAMES = {"gibbs": "Gibbs", "nuts": "NUTS"}


def number(value: float | None) -> str:
    """Three significant figures, with no exponent."""
    if value is None:
        return ""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def verdict(holds: bool) -> str:
    return "holds" if holds else "**misses**"


def markdown(rows: Sequence[Row]) -> str:
    """A table with the columns of the fullest row."""
    fullest: Row = max(rows, key=len)
    header = list(fullest)
    lines = [header, ["---"] * len(header), *([row.get(key, "") for key in header] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def line(row: Row) -> str:
    """One row for the terminal."""
    name, *others = row.items()
    cells = [name[1], *(f"{key}: {value}" for key, value in others if value)]
    return " | ".join(cells).replace("**misses**", "MISSES").replace("**", "")


def comparison_row(found: Comparison) -> Row:
    cell = found.cell
    shape = f"{cell.n_taxa:,} x {cell.n_traits:,}, {cell.n_factors}"
    at_most, at_least = ("≤ ", "≥ ") if found.is_bound else ("", "")
    row = {
        "Data (N x P, K)": f"{cell.dataset.capitalize()}, {shape}" if cell.dataset else shape,
        "Sampler": SAMPLER_NAMES.get(found.sampler or "", ""),
        "pystanpfa": number(found.ours) or "not measured",
    }
    ratio = at_least + number(found.ratio) if found.ratio else ""
    if found.name in efficiency.SHRINKAGE:
        return row | {"Paper's shrinkage, another machine": number(found.beast), "Ratio": ratio}
    beast = at_most + number(found.beast) if found.beast else "not measured"
    if found.beast and found.beast_ess is None:
        beast += " (paper, another machine)"
    least = efficiency.LEAST_RATIO.get(found.name, efficiency.LEAST_RATIO_OF_A_CELL)
    return row | {
        "BEAST": beast,
        "Its ESS": number(found.beast_ess and round(found.beast_ess)),
        "Ratio": ratio,
        "Target": f"{least}: {verdict(found.ratio >= least)}" if found.ratio else "",
        "Same posterior": _agreement(found),
    }


def _agreement(found: Comparison) -> str:
    if (agreement := found.agreement) is None:
        return ""
    if agreement.same is None:
        return "too few draws"
    part = f"{agreement.compared:,} of {agreement.quantities:,}"
    part = "all" if agreement.compared == agreement.quantities else part
    return f"{'yes' if agreement.same else '**no**'} ({part}, z ≤ {agreement.largest_z:.1f})"


def headline(comparisons: Iterable[Comparison]) -> str:
    """The grid in a few sentences. BEAST as run here is never averaged with the paper's figures."""
    cells = [found for found in comparisons if found.ratio and found.cell in GRID]
    cells = [found for found in cells if found.name not in efficiency.SHRINKAGE]
    here = [found for found in cells if found.beast_ess is not None]
    cells, peer = (here, "BEAST") if here else (cells, "the paper's figures, from another machine")
    if not cells:
        return "No cell of the grid is measured."
    ratios = {found.name: found.ratio or 0.0 for found in cells}
    mean, worst = geometric_mean(ratios.values()), min(ratios, key=ratios.__getitem__)
    least_mean, least = efficiency.LEAST_MEAN_RATIO, efficiency.LEAST_RATIO_OF_A_CELL
    n_gibbs = sum(found.sampler == "gibbs" for found in cells)
    part = "all" if len(cells) == len(GRID) else f"{len(cells)} of the"
    cautious = geometric_mean(
        ratios[found.name] * min(1, (found.beast_ess or TRUSTED_ESS) / TRUSTED_ESS)
        for found in cells
    )
    bounds = sum(found.is_bound for found in cells)
    text = (
        f"In effective samples per CPU minute, over {part} {len(GRID)} cells of the paper's grid, "
        f"the default sampler (Gibbs in {n_gibbs} of them) reaches a geometric mean of "
        f"**{number(cautious)} times** {peer} "
        f"(target {least_mean}: {verdict(cautious >= least_mean)}). "
        f"The lowest cell ({worst}: taxa, traits, factors) is {number(ratios[worst])} times "
        f"(target {least}: {verdict(ratios[worst] >= least)})."
    )
    if bounds:
        text += (
            f" That mean credits BEAST with an ESS of {TRUSTED_ESS} in the {bounds} in which its "
            f"chain was too short to reach one. Without the credit it is {number(mean)}."
        )
    return text


def nuts_row(found: Comparison, rates: Record) -> Row:
    """Each sampler against BEAST, from one case of the grid and the same case of `samplers`."""
    assert found.beast
    row, at_least = comparison_row(found), "≥ " * found.is_bound
    ratios = {
        f"{name} to BEAST": at_least + number(rates[key] / found.beast)
        for key, name in reversed(SAMPLER_NAMES.items())
    }
    shown = {key: row[key] for key in ("Data (N x P, K)", "BEAST")}
    return shown | {"NUTS": number(rates["nuts"])} | ratios


def nuts_headline(pairs: Sequence[tuple[Comparison, Record]]) -> str:
    """Stan's own sampler against BEAST, beside Gibbs on the same cases."""
    nuts, gibbs = (
        [rates[key] / (found.beast or 0) for found, rates in pairs] for key in ("nuts", "gibbs")
    )
    return (
        f"Stan's NUTS, on the embedded engine, reaches **{number(geometric_mean(nuts))} times** "
        f"BEAST over the {len(pairs)} data sets on which it was measured (from {number(min(nuts))} "
        f"to {number(max(nuts))}). On those, and by the same measure, Gibbs reaches "
        f"{number(geometric_mean(gibbs))} times."
    )


def target_row(
    name: str, record: Record, cases: Mapping[str, targets.Target] = targets.CASES
) -> Row:
    row = {"Case": f"`{name}`", "What": cases[name].title}
    if "failed" in record:
        return row | {"Measured": record["failed"], "Target": "", "Result": verdict(False)}

    def shown(key: str) -> list[str]:
        figures = [found for found in record["figures"] if found[key] is not None]
        return [
            f"{f['what']} {number(f[key])} {f['unit']}".strip().replace(" %", "%") for f in figures
        ]

    measured, limits = shown("value"), shown("limit")
    if "converged" in record:
        measured.append("converged" if record["converged"] else "**not converged**")
    return row | {
        "Measured": ", ".join(measured),
        "Target": ", ".join(limits) or "none",
        "Result": verdict(targets.holds(record)) if limits else "",
    }


def sampler_row(name: str, record: Record) -> Row:
    if "failed" in record:
        return {"Data": name, "Against the other": record["failed"], "Result": verdict(False)}
    picked = record["auto"]
    other = record["nuts" if picked == "gibbs" else "gibbs"]
    too_slow = f"over {samplers.TIME_LIMIT} s"
    share = record[picked] / other if other else None
    return {
        "Data": name,
        "Gibbs": number(record["gibbs"]) or too_slow,
        "NUTS": number(record["nuts"]) or too_slow,
        "`auto` picks": SAMPLER_NAMES[picked],
        "Against the other": number(share),
        "Result": verdict(share >= samplers.LEAST_SHARE) if share else "not compared",
    }


def arithmetic_row(name: str, record: Record) -> Row:
    if "failed" in record:
        return {"Step": name, "Time, µs": record["failed"]}
    floor, stages = record["flops"] / record["peak_flops"], record["seconds"]
    total = sum(stages.values())
    return {
        "Step": name,
        "Time, µs": number(1e6 * record["step_seconds"]),
        "Operations": number(record["flops"]),
        "At peak, µs": number(1e6 * floor),
        "Ratio": number(record["step_seconds"] / floor),
        "Draws": f"{record['draws']:,}",
        "Whole fit, s": number(total),
    } | {stage.capitalize(): f"{seconds / total:.0%}" for stage, seconds in stages.items()}

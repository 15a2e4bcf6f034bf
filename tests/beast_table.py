"""The manual's table of default fits beside BEAST's: python tests/beast_table.py [CASE ...]"""

import json
import os
import sys
import warnings
from pathlib import Path

import numpy as np

import pystanpfa as pfa
from pystanpfa.inference.diagnostics import mcse_of_mean

CASES = {
    "aquilegia_K2": "Aquilegia, K = 2",
    "aquilegia_K2_shrinkage": "Aquilegia, K = 2, strength 30",
    "published_aquilegia_binary": "Aquilegia with binary traits, K = 2",
    "yeast_K3": "Yeast, K = 3",
    "mammals_K3": "Mammals, K = 3",
}


def row(shared, name):
    """BEAST's singular values, and then each sampler's with its largest z over all the means."""
    reference = json.loads((shared / "reference" / f"{name}.json").read_text())
    files = (shared / reference[part] for part in ("traits", "tree"))
    data = pfa.load(*files, binary=reference.get("binary", ()))
    options = {
        "prior": pfa.Shrinkage(reference["strength"]) if "strength" in reference else None,
        "liability_precision": reference.get("liability_precision", 1),
    }
    theirs = reference["posterior"]
    cells = [CASES[name], _listed(theirs["singular_values"]["mean"])]
    for sampler in ("gibbs", "nuts"):
        fit = pfa.fit(data, reference["n_factors"], sampler=sampler, seed=1, **options)
        loadings, precision = (fit.draws["posterior"][x].values for x in ("loadings", "precision"))
        ours = {
            "singular_values": np.linalg.svd(loadings, compute_uv=False),
            "precision": precision,
            "diag_LtL": (loadings**2).sum(axis=2),
        }
        z = max(_largest_z(draws, theirs[quantity]) for quantity, draws in ours.items())
        cells += [_listed(ours["singular_values"].mean(axis=(0, 1))), f"{z:.1f}"]
    return f"| {' | '.join(cells)} |"


def _largest_z(draws, theirs):
    varies = np.array(theirs["sd"]) > 0
    gap = np.abs(draws.mean(axis=(0, 1)) - theirs["mean"])[varies]
    return (gap / np.hypot(mcse_of_mean(draws), theirs["mcse"])[varies]).max()


def _listed(values):
    return ", ".join(f"{value:.3f}" for value in values)


if __name__ == "__main__":
    if "PYSTANPFA_TEST_SHARED" not in os.environ or set(sys.argv[1:]) - set(CASES):
        sys.exit(f"Set PYSTANPFA_TEST_SHARED, and name any of these cases: {', '.join(CASES)}.")
    warnings.simplefilter("ignore", pfa.InputWarning)
    print(f"| Data and model | BEAST | Gibbs | z | NUTS | z |\n{'|---' * 6}|")
    for case in sys.argv[1:] or CASES:
        print(row(Path(os.environ["PYSTANPFA_TEST_SHARED"]), case), flush=True)

"""Keep what a release writes, so that later versions are tested against it.

    cd CLEAN_CLONE; PYTHONPATH=.:/path/to/tests python -m released.freeze [NAME]

The release is the pystanpfa on the import path. Its files go into a new folder beside this script,
named NAME or else for its version. A folder that is there is never made again: when a test of it
fails, the code has broken what users have. The exports are sampled by the CmdStan that CMDSTAN
names. All data are simulated.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir, suppress
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from released import programs, surface
from released.calls import (
    CONTINUOUS,
    HERE,
    INTERRUPTED,
    NOT_CONVERGED,
    QUICK,
    RUN,
    SAMPLING,
    SELECT,
    load,
)
from released.internals import hidden_cells
from released.results import FROM_TIP_FACTORS, FROM_WITHIN_SCORES, results_of

import pystanpfa as pfa
from pystanpfa.cli import main
from pystanpfa.inference.execution import Store
from pystanpfa.inference.phylogeny import checkpoints
from pystanpfa.io.writers import write_trees

MIXED = {"model": "mixed"}
MIXED_RUN = (
    "run traits.csv tree.nwk --model mixed --individuals --covariates size --binary trait_4 "
    f"--se trait_1=trait_1_se --factors 0-1 --folds 3 --fold-draws 20 --draws 10 {SAMPLING}"
)
MIXED_POOLED = f"fit traits.csv trees.nex --model mixed --factors 1 --draws 10 {SAMPLING}"
SEQUENCES = (
    f"fit traits.csv --sequences genes.fasta --model mixed --factors 1 --draws 50 {SAMPLING}"
)
# A release stores its warnings as plain text. These words tell their kinds apart.
KINDS = {
    "not_converged": "The fit has not converged",
    "free_rotation": "The mask leaves a rotation free",
    "label_switching": "Label switching",
    "too_few_traits": "from the traits' own evolution, so the loadings",
    "narrow_factor": "and it takes three traits",
    "rival_mode": "A rival mode",
    "few_trees": "put their weight on few trees",
    "unused_trees": "trees were used, evenly spread",
    "uneven_trees": "The trees' weights are uneven",
    "saturated": "do not fix the tree's depth",
    "small_units": "they vary so little",
    "large_units": "they vary far more",
    "impossible": "Some imputed values may be impossible",
    "misfit": "The paper's model does not fit",
    "possible_misfit": "The paper's model may not fit",
    "outliers": "Some taxa or branches",
    "other_likelihood": "changes the likelihood in more than its process",
    "unused_invariance": "Rotating the loadings does not change the density",
    "imprecise_rotation": "The rotated loadings are less precise",
    "unsettled_rotation": "The rotated loadings have not converged",
    "users_own": "The tree is a draft",
}


def as_json(content, levels, indent=""):
    """One entry a line down to so many levels, which keeps the files small but readable."""
    if not levels or not content or not isinstance(content, dict | list):
        return json.dumps(content)
    inner = indent + " "
    if isinstance(content, list):
        lines = [inner + as_json(x, 0) for x in content]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    lines = [f"{inner}{json.dumps(k)}: {as_json(x, levels - 1, inner)}" for k, x in content.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def write_json(name, content, levels=2):
    Path(name).write_text(as_json(content, levels) + "\n", encoding="utf-8")


def write_alignment(name, tree, n_sites, rate, rng):
    """Sequences that evolve down the tree, with a gap and an ambiguous base."""
    states = np.empty((tree.n_nodes, n_sites), int)
    states[-1] = rng.integers(4, size=n_sites)
    for node in reversed(range(tree.n_nodes - 1)):
        is_redrawn = rng.random(n_sites) > np.exp(-rate * tree.lengths[node] / tree.height)
        states[node] = np.where(
            is_redrawn, rng.integers(4, size=n_sites), states[tree.parent[node]]
        )
    letters = np.array(list("ACGT"))[states[: tree.n_tips]]
    letters[0, :2] = ["-", "R"]
    rows = zip(tree.tip_names, letters, strict=True)
    Path(name).write_text("".join(f">{taxon}\n{''.join(row)}\n" for taxon, row in rows))


def stretched(tree, rng):
    return replace(tree, lengths=tree.lengths * rng.uniform(0.8, 1.25, tree.n_nodes))


def write_inputs():
    rng = np.random.default_rng(3)
    plain = pfa.simulate(12, 5, 2, missing=0.1, seed=1).data
    tree = plain.tree
    discrete = pfa.simulate(tree, 5, 2, missing=0.1, binary=1, ordinal=1, seed=2).data
    plain.table.to_csv("traits.csv")
    discrete.table.to_csv("mixed.csv")
    write_trees("tree.nwk", [tree])
    write_trees("trees.nex", [tree, stretched(tree, rng)])
    write_alignment("genes.fasta", tree, 60, 0.5, rng)

    taxa = discrete.table.assign(
        mass=rng.lognormal(size=12),
        diet=["fruit", "insects", "seeds", "fruit", None, "insects"] * 2,
        size=rng.normal(size=12),
        habitat=["forest", "open"] * 6,
        trait_1_se=rng.uniform(0.1, 0.3, 12),
    )
    # The last tip gets no row, so that there is one to predict.
    taxa = taxa.iloc[:-1].round(3)
    taxa.to_csv("taxa.csv")

    rows = taxa.loc[taxa.index.repeat([3, 2, 1, 2] * 2 + [2] * 3)]
    rows = rows[[*CONTINUOUS, "trait_4", "size", "trait_1_se"]].copy()
    rows[[*CONTINUOUS, "size"]] += rng.normal(0, 0.3, (len(rows), 4))
    rows.iloc[1, 1] = np.nan
    Path("mixed").mkdir()
    rows.round(3).to_csv("mixed/traits.csv")
    shutil.copy("tree.nwk", "mixed")


def freeze_folds():
    cases = [
        {"folds": 5, "seed": 1, "fold_seed": None},
        {"folds": 3, "seed": 5, "fold_seed": None},
        {"folds": 3, "seed": 5, "fold_seed": 666},
    ]
    folds = [{"asked": x, "cells": hidden_cells(load("plain"), **x)} for x in cases]
    write_json("folds.json", folds)


def kind_of(warning):
    (kind,) = [kind for kind, words in KINDS.items() if words in warning]
    return kind


def keep(name, fit):
    fit.save(f"fits/{name}.nc")
    kinds = [kind_of(text) for text in fit.warnings]
    write_json(f"fits/{name}.json", results_of(fit) | {"kinds_of_warnings": kinds})
    print(name, kinds)


def quick(data, n_factors, **options):
    return pfa.fit(data, n_factors, **QUICK | options)


def freeze_fits():
    Path("fits").mkdir()
    # These give no model, so they record what that means for each kind of data.
    for kind in ("plain", "sequences", "covariates", "errors", "individuals"):
        keep(f"default_{kind}", quick(load(kind), 2))
    plain = load("plain")
    keep("mixed", quick(load("every_kind"), 2, **MIXED))
    keep("mixed_no_factors", quick(load("discrete"), 0, **MIXED))
    keep("mixed_ou", quick(plain, 1, process="ou", model=pfa.Mixed(own_scale=0.5)))
    keep("mixed_shrinkage", quick(plain, 2, prior="shrinkage", **MIXED))
    keep("mixed_nuts", quick(plain, 2, sampler="nuts", precision_prior=pfa.Gamma(), **MIXED))
    # An odd number of draws weighs the two trees unevenly.
    keep("mixed_pooled", quick(load("discrete_sample"), 1, draws=7, **MIXED))
    keep("mixed_realized", quick(plain, 2, **MIXED).rotate("realized"))
    keep("procrustes", quick(plain, 3).rotate("procrustes"))
    phylogeny = pfa.Phylogeny(
        substitution="gtr", clock="strict", tree_prior="yule", clades=[closest_pair(plain.tree)]
    )
    keep("mixed_sequences", quick(load("sequences"), 1, phylogeny=phylogeny, **MIXED))
    # With over 20 factors and traits together, the file holds the sampled factors too.
    wide = pfa.simulate(8, 20, 1, missing=0.05, seed=1, **MIXED).data
    keep("mixed_wide", quick(wide, 1, **MIXED))


def closest_pair(tree):
    return [tree.tip_names[tip] for tip in np.flatnonzero(tree.parent == tree.n_tips)]


def freeze_warnings():
    """Fits of bad data and bad models, for the kinds of warning that the others lack."""
    rng = np.random.default_rng(1)
    plain = load("plain")
    tree = plain.tree
    shuffled = replace(tree, tip_names=tree.tip_names[::2] + tree.tip_names[1::2])
    data = pfa.load(plain.table * [1, 1, 1, 1e-3, 1e3], [tree, shuffled], standardize="none")
    prior = pfa.Independent(mask=[[1, 1, 1, 1, 1], [1, 1, 1, 1, 1], [1, 1, 1, 1, 0]])
    fit = quick(data, 3, trees="joint", prior=prior)
    keep("warned_units", fit.with_warnings([*fit.warnings, "The tree is a draft."]))

    alike = pfa.simulate(24, loadings=[[1, 1, 1]], precision=100, seed=0).data
    table = alike.table - alike.table.min() + 0.1
    table.iloc[0] = [np.nan, -8, -8]
    data = pfa.load(table, [stretched(alike.tree, rng) for _ in range(6)])
    keep("warned_outlier", quick(data, 1, draws=5, **MIXED))

    write_alignment("unrelated.fasta", tree.prune(tree.tip_names[:5]), 60, 1000, rng)
    keep("warned_saturated", quick(pfa.load(plain.table, sequences="unrelated.fasta"), 1))

    likelihood = "#include pfa/blocks/mixed_likelihood.stan"
    tempered = edited(
        shipped("mixed"), {likelihood: f"{likelihood}\n    tree_log_likelihood /= 2;"}
    )
    Path("tempered.stan").write_text(tempered, encoding="utf-8")
    keep("warned_program", quick(plain, 2, program="tempered.stan", **MIXED))
    for name in ("unrelated.fasta", "tempered.stan"):
        Path(name).unlink()

    keep("warned_converged", barely_converged())


def barely_converged():
    """A converged misfit with so few draws that its rotation just fails, as some seeds give."""
    data = pfa.simulate(16, loadings=[[1, 1, 1]], precision=400, standardize="each", seed=2).data
    for seed in range(300):
        fit = quick(data, 1, seed=seed, draws=500, warmup=100).rotate("realized")
        if {"misfit", "imprecise_rotation"} <= set(map(kind_of, fit.warnings)):
            return fit
    sys.exit("No seed gave both warnings.")


def interrupted_after(count):
    """While this holds, a run stops as if by Ctrl-C once it has kept so many fits."""
    put = Store.put
    kept = []

    def put_until_interrupted(store, key, result):
        if len(kept) == count:
            raise KeyboardInterrupt
        kept.append(key)
        put(store, key, result)

    return patch.object(Store, "put", put_until_interrupted)


def interrupt(command, folder, count):
    with interrupted_after(count):
        assert main([*command.split(), "--out", folder]) == INTERRUPTED


def freeze_run(command):
    assert main([*command.split(), "--out", "finished"]) == NOT_CONVERGED
    interrupt(command, "half_finished", 3)
    write_json("run_command.json", command.split(), 0)


def freeze_runs():
    freeze_run(RUN)
    with chdir("mixed"):
        freeze_run(MIXED_RUN)

    data = load("every_kind")
    choice = pfa.select(data, **SELECT, **MIXED)
    tables = {name: list(getattr(choice, name)) for name in ("scores", "table", "diagnostics")}
    write_json("half_selected.json", {"columns": tables, "scores": list(choice.scores["score"])})
    with interrupted_after(3), suppress(KeyboardInterrupt):
        pfa.select(data, **SELECT, **MIXED, folder="half_selected")

    interrupt(MIXED_POOLED, "half_pooled", 1)
    write_json("half_pooled.json", {"command": MIXED_POOLED})

    # Chains are saved after every block, as on a large alignment. The run is stopped in both its
    # stages, because the draws of a resumed run are ones that no fresh start would give.
    with patch.object(checkpoints, "_SECONDS_BETWEEN_SAVES", -1):
        interrupt(SEQUENCES, "half_sequences", 1)
        interrupt(SEQUENCES, "half_sequences", 2)
    saved = Store("half_sequences/.pystanpfa/fits").get("with-sequences")
    (heights,) = [x for name, x in saved.items() if name.endswith("tree_height")]
    write_json("half_sequences.json", {"command": SEQUENCES, "tree_height": heights.tolist()})


def remove_builds(program):
    for built in ("", ".hpp", ".o"):
        program.with_suffix(built).unlink(missing_ok=True)


def freeze_exports():
    cases = {
        "mixed": (load("discrete"), 2, MIXED),
        "individuals": (load("individuals"), 1, {}),
    }
    for name, (data, n_factors, options) in cases.items():
        folder = pfa.export_stan(data, n_factors, f"exports/{name}", **QUICK | options)
        subprocess.run(["sh", folder / "run.sh"], check=True)
        remove_builds(folder / "model.stan")
        drawn = FROM_TIP_FACTORS
        if data.individuals:
            drawn += FROM_WITHIN_SCORES
        write_json(f"exports/{name}.json", results_of(pfa.from_cmdstan(folder), drawn))


def freeze_plain_draws():
    """What CmdStan writes for `stan_program` and `stan_data`, with no export."""
    data = load("errors")
    Path("plain_draws").mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "mixed.stan").write_text(pfa.stan_program(data, 1))
        write_json(Path(scratch, "data.json"), pfa.stan_data(data, 1))
        subprocess.run(["make", "-C", os.environ["CMDSTAN"], Path(scratch, "mixed")], check=True)
        for chain in (1, 2):
            output = f"output_{chain}.csv"
            command = (
                f"./mixed id={chain} random seed=1 data file=data.json output file={output} "
                "method=sample num_samples=10 num_warmup=50"
            )
            subprocess.run(command.split(), cwd=scratch, check=True)
            shutil.copy(Path(scratch, output), "plain_draws")
    fit = pfa.read_cmdstan("plain_draws", data, 1)
    write_json("plain_draws.json", results_of(fit, FROM_TIP_FACTORS))


def shipped(name):
    return Path(pfa.get_include(), f"{name}.stan").read_text(encoding="utf-8")


def edited(code, edits):
    for old, new in edits.items():
        assert code.count(old) == 1, old
        code = code.replace(old, new)
    return code


def with_includes(code):
    """The program as a user would put it together from the manual's table of includes."""
    names = [name for name in surface.stan_files() if name.startswith("pfa/")]
    lines = [f"{indent}#include {name}\n" for name in names for indent in ("    ", "  ")]
    texts = {line: programs.with_includes_written_out(line) for line in lines}
    # The longest go first, since some files include others.
    for line in sorted(lines, key=lambda line: -len(texts[line])):
        code = code.replace(f"\n{texts[line]}", f"\n{line}")
    return code


def freeze_programs():
    names = ("independent", "shrinkage", "minimal", "ornstein_uhlenbeck", "mixed")
    codes = {name: shipped(name) for name in names}
    own_prior = {"own_sd ~ student_t(degrees, 0, own_scale);": "own_sd ~ exponential(2);"}
    own_process = {
        "// The process's parameters go here.": "real<lower=0> pull_rate;",
        "matrix[n_nodes, 1] branches = pfa_brownian(branch_length, 1);": (
            "matrix[n_nodes, 2] branches\n"
            "      = append_col(branch_length, exp(-pull_rate * branch_length));"
        ),
        "// The priors of the process's parameters go here.": "pull_rate ~ lognormal(0, 0.5);",
    }
    codes["mixed_own_prior"] = edited(codes["mixed"], own_prior)
    codes["mixed_own_process"] = edited(codes["mixed"], own_process)
    codes["individuals"] = pfa.stan_program(load("individuals"), 1)
    codes["individuals_with_includes"] = with_includes(codes["individuals"])
    rng = np.random.default_rng(1)
    Path("programs").mkdir()
    Path("densities").mkdir()
    for name, code in codes.items():
        program = Path("programs", f"{name}.stan")
        program.write_text(code, encoding="utf-8")
        fit = programs.call(pfa.fit, program, ".", **programs.LONGER)
        # The mixed model's precisions have tails too long for their means to be compared.
        compared = ["intercept", "own_sd"] if fit.model.mixed else ["scale", "precision"]
        write_json(program.with_suffix(".json"), programs.estimates_of(fit, compared))
        values = programs.call(pfa.stan_data, program, ".")
        model = programs.compiled(program, values)
        points = rng.normal(0, 0.5, (4, model.n_unconstrained)).round(2).tolist()
        densities = programs.log_densities(model, points)
        assert np.isfinite(densities).all()
        content = {"data": values, "points": points, "log_densities": densities}
        write_json(f"densities/{name}.json", content)


def freeze_interface():
    """Each field of a fit's parts is listed with the first file that has it."""
    fields = {}
    for path in [*sorted(Path("fits").glob("*.nc")), Path("mixed/finished/posterior.nc")]:
        for name in surface.fields(pfa.read_fit(path)):
            fields.setdefault(name, path.as_posix())
    described = {"version": pfa.__version__} | surface.describe() | {"fields": fields}
    write_json("interface.json", described)


def freeze(name=pfa.__version__):
    folder = HERE / name
    if folder.exists():
        sys.exit(f"{folder} is there already, and a release is frozen only once.")
    print(f"Freezing {pfa.__file__}.")
    warnings.simplefilter("ignore")
    # Working inside the folder keeps every stored path relative.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_inputs()
        freeze_folds()
        freeze_fits()
        freeze_warnings()
        freeze_runs()
        freeze_exports()
        freeze_plain_draws()
        freeze_programs()
        freeze_interface()
        shutil.copytree(scratch, folder)
    folder.chmod(0o755)


if __name__ == "__main__":
    freeze(*sys.argv[1:])

"""Programs are assembled from their terms' parts, and the shipped files show the result."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from numpy.random import default_rng
from oracle import log_likelihood, mixed_conditional, random_tree
from stan.programs import INCLUDE, edited, engine_at, mode_at, variables_at

import pystanpfa as pfa
from pystanpfa.inference.stan import programs
from pystanpfa.inference.stan.source import read_program, stan_tokens
from pystanpfa.model import PROCESSES, Model, Process

COMPLETE = pfa.simulate(8, 3, 2, seed=1).data
GAPPY = COMPLETE.hide(np.eye(8, 3, dtype=bool))
SHIPPED = {
    "independent": Model(2),
    "shrinkage": Model(2, "shrinkage"),
    "mixed": Model(2, mixed=pfa.Mixed()),
    "full": Model(2, mixed=pfa.Full()),
}


@pytest.mark.parametrize("name", SHIPPED)
def test_the_default_parts_give_the_shipped_program(name, monkeypatch):
    path, model = INCLUDE / f"{name}.stan", SHIPPED[name]
    assert programs.program_for(GAPPY, model) == read_program(path)
    monkeypatch.setattr(programs, "resolve", lambda path, lines: [line.text for line in lines])
    assert programs.program_for(GAPPY, model) == path.read_text().splitlines()


def test_the_ornstein_uhlenbeck_file_is_the_built_in_program():
    uneven = pfa.Data.from_arrays(GAPPY.values, random_tree(default_rng(1), 8))
    built_in = programs.program_for(uneven, Model(2, process="ou"))
    shipped = read_program(INCLUDE / "ornstein_uhlenbeck.stan")
    assert stan_tokens(shipped.code) == stan_tokens(built_in.code)


def test_a_copy_from_the_first_release_still_gets_the_stiefel_map():
    copy = Path(__file__).parents[1] / "released" / "0.1.0" / "programs" / "shrinkage.stan"
    own = programs.program_for(GAPPY, Model(2, pfa.Shrinkage(stiefel="polar")), copy)
    assert "V = pfa_stiefel_polar_lp(directions, stiffness);" in own.code


@pytest.mark.parametrize("name", ["independent", "shrinkage", "mixed"])
def test_the_shortcut_leaves_every_line_its_place_in_the_files(name):
    program = programs.program_for(COMPLETE, SHIPPED[name])
    assert "rotated_y;" in program.code and "branches = pfa_brownian" not in program.code
    for line in program.lines:
        assert line.path.read_text().splitlines()[line.number - 1].strip() == line.text.strip()


@pytest.mark.parametrize("process", ["bm", "eb", "lambda", pfa.OrnsteinUhlenbeck(per_factor=True)])
def test_a_users_copy_gets_the_same_process_and_stiefel_map(process, tmp_path):
    model = Model(2, pfa.Shrinkage(stiefel="polar"), process)
    own = programs.program_for(GAPPY, model, edited(tmp_path, name="shrinkage.stan"))
    assert own.code == programs.program_for(GAPPY, model).code
    assert "V = pfa_polar(" in own.code and "+= pfa_polar_log_density(directions" in own.code


@pytest.mark.parametrize("process", ["ou", "eb", "lambda"])
def test_a_users_copy_of_the_mixed_program_gets_the_same_process(process, tmp_path):
    model, tree = Model(2, process=process, mixed=pfa.Mixed()), random_tree(default_rng(1), 8)
    uneven = pfa.Data.from_arrays(GAPPY.values, tree)
    own = programs.program_for(uneven, model, edited(tmp_path, name="mixed.stan"))
    assert own.code == programs.program_for(uneven, model).code


def test_an_error_in_a_part_names_the_line_that_it_stands_for():
    @dataclass(frozen=True)
    class Misspelt(pfa.Pagel):
        def stan_parts(self, ultrametric, width):
            parts = super().stan_parts(ultrametric, width)
            return parts._replace(
                parameters=f"{parts.parameters}\nreal more;", model="mroe ~ std_normal();"
            )

    shipped = (INCLUDE / "independent.stan").read_text().splitlines()
    number = shipped.index("  // The priors of the process's parameters go here.") + 1
    with pytest.raises(pfa.InputError, match=rf"independent\.stan', line {number}\b"):
        engine_at(GAPPY, Model(2, process=Misspelt()), mode_at(GAPPY, np.eye(2, 3), np.ones(3)))


@dataclass(frozen=True)
class FixedBurst(Process):
    """An early burst whose decay is known, so that it has no parameter."""

    name = "fixed burst"

    def variance(self, length, depth, n_tips, value):
        return pfa.EarlyBurst().variance(length, depth, n_tips, np.array(4.0))

    def stan_parts(self, ultrametric, width):
        call = f"pfa_early_burst(branch_length, branch_start, 4.0, {width})"
        return pfa.StanParts(local=f"matrix[n_nodes, {width}] branches = {call};")


@pytest.mark.parametrize("mixed", [None, pfa.Mixed()], ids=["paper", "mixed"])
def test_a_process_with_no_parameter_is_not_taken_for_brownian_motion(mixed, monkeypatch):
    monkeypatch.setitem(PROCESSES, FixedBurst.name, FixedBurst)
    mode = mode_at(COMPLETE, default_rng(1).normal(size=(2, 3)), np.ones(3))
    if mixed:
        mode = mode.with_values(intercept=np.zeros(3), own_sd=np.ones(3))
    found = variables_at(*engine_at(COMPLETE, Model(2, process=FixedBurst(), mixed=mixed), mode))

    def dense(**process):
        tree, values = COMPLETE.tree, COMPLETE.values
        if mixed:
            return mixed_conditional(tree, values, found, **process)[0]
        return log_likelihood(tree, values, found["loadings"], found["precision"], **process)

    assert found["tree_log_likelihood"].item() == pytest.approx(dense(process="eb", value=4.0))
    assert found["tree_log_likelihood"].item() != pytest.approx(dense())

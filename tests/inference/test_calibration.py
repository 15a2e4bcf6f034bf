import re
import shutil

import calibration
import numpy as np
import pytest

import pystanpfa as pfa

CASES = calibration.CASES
FEW_CELLS = "as many factors as traits, few cells"


def test_the_statistic_tells_uniform_ranks_from_shifted_and_narrow_ones():
    ranks = np.random.default_rng(0).random((200, 5))
    assert calibration.p_value(ranks) > calibration.LEVEL
    assert calibration.p_value(ranks**1.5) < calibration.LEVEL
    assert calibration.p_value(0.15 + 0.7 * ranks) < calibration.LEVEL


@pytest.mark.parametrize(
    ("case", "sampler", "n_replicates"),
    [
        ("independent", "gibbs", 100),
        ("shrinkage, binary and ordinal", "gibbs", 60),
        ("Ornstein-Uhlenbeck", "gibbs", 30),
        ("mixed", "gibbs", 40),
        ("full", "gibbs", 15),
        ("covariates, individuals and errors", "gibbs", 30),
        (FEW_CELLS, "nuts", 45),
    ],
)
def test_ranks_are_uniform(case, sampler, n_replicates):
    assert calibration.calibrate(CASES[case], sampler, n_replicates)[0] > calibration.LEVEL


def test_a_removed_jacobian_is_caught(tmp_path):
    shutil.copytree(pfa.get_include(), tmp_path, dirs_exist_ok=True)
    library = tmp_path / "pfa" / "coordinates.stan"
    # Keep the Jacobian of the logarithm, and lose the volume of the rotations.
    broken, count = re.subn(r"\+ \(K - j\) ", "", library.read_text())
    assert count == 1
    library.write_text(broken)
    program = tmp_path / "independent.stan"
    p, _ = calibration.calibrate(CASES[FEW_CELLS], "nuts", 45, program=program)
    print(f"p = {p:.1g} without the Jacobian")
    assert p < calibration.LEVEL

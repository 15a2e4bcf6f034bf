"""The embedded engine against the same programs as CmdStan builds them."""

import subprocess

import numpy as np
import pytest
import stanio
from engines import prebuilt
from engines.compared import all_programs
from stan.programs import INCLUDE

from pystanpfa.inference.stan.csv_files import as_output
from pystanpfa.inference.stan.embedded import EmbeddedEngine


@pytest.mark.parametrize("case", all_programs())
def test_density_and_gradient_equal_compiled_stan(case, cmdstan, tmp_path):
    program, stan_data = all_programs()[case]
    engine = EmbeddedEngine(program, stan_data)
    positions = np.random.default_rng(0).normal(scale=0.7, size=(3, engine.size))
    stanio.write_stan_json(tmp_path / "data.json", stan_data)
    densities, gradients, columns = prebuilt.evaluate(cmdstan, program.code, positions, tmp_path)
    assert np.isfinite(gradients).all()
    for position, density, gradient in zip(positions, densities, gradients, strict=True):
        embedded_density, embedded_gradient = engine.log_density(position)
        assert embedded_density == pytest.approx(density, rel=1e-9)
        np.testing.assert_allclose(embedded_gradient, gradient, atol=1e-8 * abs(gradient).max())
    declared = as_output(columns, np.zeros((1, 1, len(columns)))).variables
    written = engine.evaluate(positions[:1]).variables
    assert {name: x.shape for name, x in written.items()} == {
        name: x.shape for name, x in declared.items()
    }


def test_stanc_has_no_warning_on_any_program(cmdstan, tmp_path):
    codes = {program.code for program, _ in all_programs().values()}
    codes |= {path.read_text() for path in INCLUDE.glob("*.stan")}
    for code in codes:
        (tmp_path / "a.stan").write_text(code)
        command = [cmdstan / "bin" / "stanc", f"--include-paths={INCLUDE}", tmp_path / "a.stan"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")

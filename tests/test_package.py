"""The shape of the package: which way imports point, what loads when, and what is shipped."""

import os
import pkgutil
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import grimp
import pytest

import pystanpfa as pfa

ROOT = Path(__file__).resolve().parents[1]
HEAVY = {"stanli", "cmdstanpy", "numba", "arviz", "matplotlib", "dask", "distributed", "pandas"}


def lint_imports(folder):
    """Check the package in this folder against the contracts in its pyproject.toml."""
    script = "from importlinter.cli import lint_imports_command; lint_imports_command()"
    command = [sys.executable, "-c", script, "--no-cache"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_imports_keep_their_contracts():
    done = lint_imports(ROOT)
    assert done.returncode == 0, done.stdout + done.stderr


def test_forbidden_imports_are_caught(tmp_path):
    package = tmp_path / "pystanpfa"
    shutil.copytree(ROOT / "pystanpfa", package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    cases = [
        ("base/prose.py", "def late():\n    from .. import data", "base.prose -> pystanpfa.data"),
        ("results/posterior.py", "from .. import report", "posterior -> pystanpfa.report"),
        ("data/tree.py", "import stanli", "pystanpfa.data.tree -> stanli"),
        ("inference/stan/embedded.py", "import cmdstanpy", "embedded -> cmdstanpy"),
        ("in_no_layer.py", "", "pystanpfa.in_no_layer"),
    ]
    for name, code, _ in cases:
        with (package / name).open("a", encoding="utf-8") as file:
            print(code, file=file)
    done = lint_imports(tmp_path)
    assert done.returncode == 1
    assert [complaint for *_, complaint in cases if complaint not in done.stdout] == []


def test_modules_take_only_the_version_from_the_top_of_the_package():
    """The contracts cannot see where a lazy name leads, so one could cross the layers."""
    graph = grimp.build_graph("pystanpfa", exclude_type_checking_imports=True, cache_dir=None)
    lines = {
        detail["line_contents"]
        for module in graph.find_modules_that_directly_import("pystanpfa")
        for detail in graph.get_import_details(importer=module, imported="pystanpfa")
    }
    assert {line.partition(" import ")[2] for line in lines} == {"__version__"}, lines


def modules_after(code):
    script = f"{code}\nimport sys; print(); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_importing_and_help_load_nothing_heavy():
    loaded = modules_after(
        "import pystanpfa; from pystanpfa.cli import main\n"
        "assert main(['--help']) == main(['fit', '--help']) == main(['run', '--help']) == 0"
    )
    assert not loaded & {*HEAVY, "numpy", "scipy"}


def test_a_default_fit_loads_no_plotting_and_no_cluster():
    loaded = modules_after(
        "import pystanpfa as pfa; pfa.fit(pfa.simulate(15, 3, seed=1).data, 1, draws=20).summary()"
    )
    assert not loaded & {"arviz", "matplotlib", "dask", "distributed", "cmdstanpy"}


def test_the_report_is_not_loaded_until_something_is_plotted():
    assert "pystanpfa.report" not in modules_after("from pystanpfa import *")


def test_public_names_are_listed_and_documented():
    assert dir(pfa) == sorted(pfa.__all__)
    assert all(getattr(pfa, name).__doc__ for name in pfa.__all__)
    with pytest.raises(AttributeError, match="fitt"):
        pfa.fitt  # noqa: B018


def test_no_submodule_hides_a_public_name():
    """Importing a submodule binds its name in the package, where a function may have been."""
    submodules = {module.name for module in pkgutil.iter_modules(pfa.__path__)}
    assert submodules & set(pfa.__all__) == {"datasets"}


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert project["version"] == pfa.__version__
    assert f"\nversion: {pfa.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_wheel_is_complete_and_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = set(wheel.namelist())
        wheel.extractall(site)
    stan = {f"pystanpfa/{path.relative_to(ROOT).as_posix()}" for path in ROOT.glob("stan/**/*.*")}
    own = {
        path.relative_to(ROOT).as_posix()
        for path in ROOT.glob("pystanpfa/**/*.*")
        if "__pycache__" not in path.parts
    }
    assert stan and stan | own | {"pystanpfa/py.typed", "pystanpfa/__init__.pyi"} <= shipped

    script = """
import pystanpfa as pfa
from pystanpfa.cli import main
print(pfa.get_include())
assert main("simulate --taxa 8 --traits 3 --factors 1 --seed 1 --out .".split()) == 0
fit = "fit traits.csv tree.nwk --factors 1 --sampler nuts --chains 1 --draws 10 --out fit"
assert main([*fit.split(), "--figure-format", "svg"]) == 3
"""
    work = tmp_path / "work"
    work.mkdir()
    # This copy has no compiled code, and on eight taxa plain Python beats compiling.
    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=work, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert Path(done.stdout.splitlines()[0]).is_relative_to(site)
    assert "trait_3" in (work / "fit" / "report.html").read_text(encoding="utf-8")

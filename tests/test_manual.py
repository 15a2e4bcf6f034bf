"""The manual's code runs, and its references match the package."""

import doctest
import inspect
import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import claims
import matplotlib
import pytest
import vignette_numbers

import pystanpfa as pfa
from docs import run_pages, write_commands
from pystanpfa.cli.app import build

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("vignettes/*.md")])
TEXTS = {page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8") for page in PAGES}
WITH_CODE = [name for name in TEXTS if any(block.runs for block in run_pages.blocks(TEXTS[name]))]
PRINTS = '```python\nprint("mass 0.50 (31%)")\n```\n'
FUNCTIONS = [pfa.datasets.load, pfa.datasets.fetch]
FUNCTIONS += filter(inspect.isfunction, (getattr(pfa, name) for name in pfa.__all__))
METHODS = [
    (owner, name)
    for owner in (pfa.Data, pfa.Fit, pfa.Selection)
    for name, member in inspect.getmembers(owner)
    if not name.startswith("_") and (inspect.isfunction(member) or inspect.ismethod(member))
]


@pytest.mark.parametrize("name", WITH_CODE)
def test_the_code_runs(name, tmp_path, monkeypatch, request):
    code = "".join(block.code for block in run_pages.blocks(TEXTS[name]) if block.runs)
    if re.search(r"datasets\.|demo [a-z]|PYSTANPFA_DATA", code):
        request.getfixturevalue("public_data")
    if "import cmdstanpy" in code:
        for variable, value in request.getfixturevalue("cmdstan_variables")[1].items():
            monkeypatch.setenv(variable, value)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    matplotlib.use("Agg")
    variables = run_pages.run_page(ROOT / name, tmp_path, run_pages.SHORTER.get(name))
    for figure in run_pages.figures_shown(ROOT / name):
        assert (tmp_path / figure).stat().st_size
    if name.startswith("vignettes/"):
        monkeypatch.chdir(tmp_path)
        page = claims.Page(TEXTS[name])
        getattr(vignette_numbers, Path(name).stem)(page, SimpleNamespace(**variables))
        assert not page.faults(), "\n".join(page.faults())


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("Size has\n**46%** of it, in [1,200](taxa.md) taxa.", None),
        ("Size has 47% of it, in 1,200 taxa.", "47 in"),
        ("Size has 45.7% of it, in 1,200 taxa.", "45.7 in"),
        ("Size has -45% of it, in 1,200 taxa.", "-45 in"),
        ("Size has 45% of it, in 1,201 taxa.", "1,201 in"),
        ("Size has most of it, in 1,200 taxa.", "0 times"),
        ("Size has 45% of it, in 1,200 taxa. Shape has 0.2.", "nothing checks"),
    ],
)
def test_a_wrong_number_in_a_sentence_is_caught(text, fault):
    page = claims.Page(text)
    page.says("has #% of it, in # taxa", claims.near(45.2, 0.1), *claims.exactly(1200))
    assert [fault in found for found in page.faults()] == [True] * bool(fault)


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("```python\nfit.loadings()\n```", NameError),
        (f"{PRINTS}\n<!-- printed: 0.05 -->\n```text\nmass 0.40 (31%)\n```", AssertionError),
        (f"{PRINTS}\n<!-- printed: 0.05 -->\n```text\nmass 0.50 (41%)\n```", AssertionError),
        (f"{PRINTS}\n<!-- printed: 0.05 -->\n```text\nsize 0.50 ...\n```", AssertionError),
        ("```bash\npystanpfa check traits.csv absent.nwk\n```", RuntimeError),
        ("```bash\nfalse\ntrue\n```", RuntimeError),
        ("<!-- not run -->\n\n```python\nif\n```", SyntaxError),
    ],
)
def test_broken_code_is_caught(block, error, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"# A page\n\n{block}\n")
    with pytest.raises(error):
        run_pages.run_page(page, tmp_path)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda x: f"{x.__module__}.{x.__name__}")
def test_each_public_function_has_an_example(function, tmp_path, monkeypatch, request):
    if "datasets." in function.__doc__:
        request.getfixturevalue("public_data")
    monkeypatch.chdir(tmp_path)
    run_example(function, {})


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("owner", "name"), METHODS)
def test_each_public_method_has_an_example(owner, name, tmp_path, monkeypatch, made_by):
    monkeypatch.chdir(tmp_path)
    run_example(getattr(owner, name), made_by(owner))


@pytest.fixture(scope="module")
def made_by():
    """The variables that a class's own example makes, which those of its methods share."""
    return cache(lambda owner: run_example(owner, {}))


def run_example(documented, variables):
    """Run a docstring's example on a copy of these variables, and return that copy."""
    parser, runner = doctest.DocTestParser(), doctest.DocTestRunner(verbose=False)
    example = parser.get_doctest(documented.__doc__, variables, documented.__name__, None, 0)
    assert example.examples
    assert not runner.run(example, clear_globs=False).failed
    return example.globs


def test_the_command_reference_is_up_to_date():
    assert TEXTS["docs/commands.md"] == write_commands.page(), "run: python docs/write_commands.py"


def test_the_python_reference_has_every_public_name():
    documented = set(re.findall(r"^::: pystanpfa\.(\w+)", TEXTS["docs/python.md"], re.MULTILINE))
    assert documented == set(pfa.__all__)


def test_commands_that_are_only_shown_use_real_flags():
    commands = build().commands
    wrong = []
    for name, text in TEXTS.items():
        shown = re.findall(r"pystanpfa ([a-z-]+)( [^\n`|]*)", text.replace("\\\n", " "))
        for command, words in shown:
            if command in commands:
                spellings = ([*x.opts, *x.secondary_opts] for x in commands[command].params)
                real = {flag for flags in spellings for flag in flags}
                used = set(re.findall(r" (--[a-z-]+)", words))
                wrong += [f"{name}: {command} {flag}" for flag in used - real - {"--help"}]
    assert not wrong


def test_links_lead_somewhere_in_the_repository():
    broken = [
        f"{name}: {target}"
        for name, text in TEXTS.items()
        for target in re.findall(r"\]\((?!\w+:)([\w./-]+)[^)]*\)", text)
        if not (ROOT / name).parent.joinpath(target).exists()
    ]
    assert not broken


def test_the_readme_lists_every_page():
    linked = set(re.findall(r"\]\(((?:docs|vignettes)/[\w-]+\.md)", TEXTS["README.md"]))
    assert linked == {name for name in TEXTS if "/" in name} - {"docs/index.md"}


def test_the_map_of_the_code_is_complete():
    parts = [path for path in (ROOT / "pystanpfa").iterdir() if not path.name.startswith("_")]
    names = [path.name + "/" * path.is_dir() for path in parts if path.suffix in ("", ".py")]
    assert [name for name in names if f"`{name}`" not in TEXTS["CONTRIBUTING.md"]] == []

"""Run the code in Markdown pages: python docs/run_pages.py [PAGE ...]

With no page it runs the vignettes in full, and puts the figures that they show in vignettes/img.
The tests run every page in the same way, after making the changes in `SHORTER`. They then compare
the numbers in each vignette's sentences and tables with the results: see tests/vignette_numbers.py.

A page starts in an empty folder and with no variables. Its `python` blocks share one namespace, and
its `bash` blocks run in the same folder. These comments may stand on the lines before a block:

    <!-- not run -->            Skip the block.
    <!-- file: NAME -->         Write the block to that file.
    <!-- before: COMMAND -->    First run a command that the page has only shown.
    <!-- printed: 0.05 -->      The block that ran last must have printed these lines, in this
                                order, with each estimate within 0.05. Three dots stand for what is
                                left out. A `console` block first runs its own command.
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from textwrap import dedent

import pystanpfa as pfa
from pystanpfa.cli import main

ROOT = Path(__file__).resolve().parents[1]
FINISHED = (0, 3)  # A short run need not converge.
FIGURE_WIDTH = 1400

_FEW_DRAWS = {"seed=1": "chains=2, draws=100, seed=1"}
# The tests of the demo hold these data to convergence, so the pages need not do it again.
_BRIEF_BIRDS = {
    "--log all --seed 1": "--log all --seed 1 --chains 2 --draws 100 --figure-format png",
    "4 chains of": "2 chains of",
    "Converged: largest R-hat 1.009, least ESS 440.": "...",
}
# What the tests replace in the code of each long page, so that it runs in seconds.
SHORTER = {
    "README.md": _BRIEF_BIRDS | _FEW_DRAWS,
    "docs/first-analysis.md": _BRIEF_BIRDS
    | {"--out birds": "--out birds --chains 1 --draws 8 --warmup 6"},
    "docs/terms.md": {"terms=[term], seed=1": "terms=[term], chains=2, draws=50, seed=1"},
    "vignettes/cmdstanpy.md": {"seed=1": "chains=2, iter_warmup=150, iter_sampling=150, seed=1"},
    "vignettes/extending.md": {"draws=1000": "draws=250"},
    "vignettes/landmarks.md": _FEW_DRAWS,
    "vignettes/mammals.md": _FEW_DRAWS,
    "vignettes/snakes.md": {"seed=1": "chains=2, draws=40, seed=1"},
    "vignettes/turtles.md": _FEW_DRAWS,
    "vignettes/yeast.md": {"prior=prior": "prior=prior, chains=2, draws=200"},
}

_MARKER = r" *<!-- *(not run|file|before|printed):? *(.*?) *-->\s*?\n"
_BLOCK = re.compile(
    rf"^(?P<markers>(?:{_MARKER})*)"
    r"(?P<fence> *```)(?P<language>\w*).*\n(?P<code>(?:.*\n)*?)(?P=fence) *$",
    re.MULTILINE,
)
_NEEDS_A_SHELL = re.compile(r"[|&;<>$`*(]")
# A sign is no part of an estimate, because a factor's sign may differ on another machine.
_ESTIMATE = re.compile(r"[-+]?(\d+\.\d+|\d+(?=%))(%?)")
_LENGTH_OF_RUN = re.compile(r"[\d,]+ draws|ESS [\d,]+")


@dataclass(frozen=True)
class Block:
    language: str
    code: str
    line: int
    markers: dict[str, str]

    @property
    def runs(self):
        return self.language in ("python", "bash") and not {"not run", "file"} & set(self.markers)


def blocks(text):
    return [
        Block(
            found["language"],
            dedent(found["code"]),
            text.count("\n", 0, found.start("code")),
            dict(re.findall(_MARKER, found["markers"])),
        )
        for found in _BLOCK.finditer(text)
    ]


def run_page(page, folder, changes=None):
    """Run the page's code in this empty folder, and return the variables that it left.

    `changes` maps pieces of the page to their replacements, which shorten its fits.
    """
    text, namespace, printed = page.read_text(encoding="utf-8"), {}, ""
    for old, new in (changes or {}).items():
        if old not in text:
            raise LookupError(f"{page} no longer has {old}. Update SHORTER.")
        text = text.replace(old, new)
    with contextlib.chdir(folder), warnings.catch_warnings():
        if changes:
            warnings.simplefilter("ignore", pfa.ConvergenceWarning)
        for block in blocks(text):
            place, shown = f"{page}:{block.line + 1}", block.code
            if "before" in block.markers:
                _run_shell(block.markers["before"], place)
            if "file" in block.markers:
                path = Path(block.markers["file"])
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(block.code, encoding="utf-8")
            elif block.language == "python":
                # The blank lines make a traceback point to the line in the page.
                code = compile("\n" * block.line + block.code, str(page), "exec")
                if block.runs:
                    printed = _output_of(exec, code, namespace)
            elif block.runs:
                printed = _output_of(_run_shell, block.code, place)
            if "printed" in block.markers:
                if block.language == "console":
                    command, _, shown = block.code.removeprefix("$ ").partition("\n")
                    printed = _output_of(_run_shell, command, place)
                _compare(shown, printed, float(block.markers["printed"]), place)
    return namespace


def _output_of(function, *arguments):
    """What the call prints, which is also passed on."""
    caught = io.StringIO()
    try:
        with contextlib.redirect_stdout(caught):
            function(*arguments)
    finally:
        print(caught.getvalue(), end="", flush=True)
    return caught.getvalue()


def _compare(shown, printed, tolerance, place):
    rest = iter(printed.splitlines())
    for line in shown.splitlines():
        if line.strip(" .") and not any(_agree(line, other, tolerance) for other in rest):
            raise AssertionError(f"{place} shows\n{line}\nbut the code printed\n{printed}")


def _agree(shown, printed, tolerance):
    (words, numbers), (all_words, all_numbers) = map(_parts, (shown.removesuffix("..."), printed))
    same_words = all_words.startswith(words) if shown.endswith("...") else all_words == words
    # In binary, 0.90 - 0.88 is a little more than 0.02.
    gaps = (round(abs(one - other), 9) for one, other in zip(numbers, all_numbers, strict=False))
    return same_words and all(gap <= tolerance for gap in gaps)


def _parts(line):
    """A line's words, and its estimates with percentages as fractions."""
    line = _LENGTH_OF_RUN.sub("", line)
    numbers = [float(x) / (100 if percent else 1) for x, percent in _ESTIMATE.findall(line)]
    return " ".join(_ESTIMATE.sub("#", line).split()), numbers


def _run_shell(code, place):
    lines = [line for line in code.replace("\\\n", " ").splitlines() if shlex.split(line, True)]
    unquoted = re.sub(r"""'[^']*'|"[^"$`]*"|\s#.*""", "", "\n".join(lines))
    if all(line.startswith("pystanpfa ") for line in lines) and not _NEEDS_A_SHELL.search(unquoted):
        for line in lines:
            if (status := main(shlex.split(line, True)[1:])) not in FINISHED:
                raise RuntimeError(f"{place}: exit status {status} from: {line}")
        return
    ours = f'pystanpfa() {{ {shlex.quote(sys.executable)} -m pystanpfa "$@" || [ $? = 3 ]; }}'
    done = subprocess.run(
        ["bash", "-e", "-c", f"{ours}\n{code}"], stdout=subprocess.PIPE, text=True
    )
    print(done.stdout, end="")
    if done.returncode:
        raise RuntimeError(f"{place}: exit status {done.returncode}")


def figures_shown(page):
    """The names of the page's figures that its own code saves."""
    text = page.read_text(encoding="utf-8")
    code = "".join(block.code for block in blocks(text))
    return [name for name in re.findall(r"\]\(img/([^)]+\.png)\)", text) if name in code]


def keep_small(source, target):
    """Copy a figure at the width of a page and in 128 colours: a fifth of the bytes."""
    from PIL import Image

    with Image.open(source) as figure:
        image = figure.convert("RGB")
    image.thumbnail((FIGURE_WIDTH, 2 * FIGURE_WIDTH), Image.Resampling.LANCZOS)
    target.parent.mkdir(exist_ok=True)
    small = image.quantize(128, Image.Quantize.FASTOCTREE)
    # Averaging leaves the background a little grey.
    small.putpalette([255 if level > 250 else level for level in small.getpalette()])
    small.save(target, optimize=True)


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(
        ROOT.glob("vignettes/*.md")
    ):
        print(f"== {page.name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            run_page(page, Path(folder))
            for name in figures_shown(page):
                keep_small(Path(folder) / name, page.parent / "img" / name)

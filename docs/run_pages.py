"""Run the code in Markdown pages: python docs/run_pages.py [PAGE ...]

With no page it runs the vignettes in full, and puts the figures that they show in vignettes/img.
The tests run every page in the same way, with PYSTANPFA_QUICK=1.

A page's `python` blocks share one namespace, in which `pfa`, `data` and `fit` are ready. Its `bash`
blocks run in the same folder, which starts with a simulated traits.csv and tree.nwk. A line
`<!-- not run -->` before a block skips it, `<!-- file: NAME -->` writes it to that file, and
`<!-- before: COMMAND -->` runs a command that the page has only shown.
"""

import contextlib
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
from pystanpfa.cli.simulated import write_simulation

ROOT = Path(__file__).resolve().parents[1]
FINISHED = (0, 3)  # A short run need not converge.
FIGURE_WIDTH = 1400

_BLOCK = re.compile(
    r"^(?: *<!-- *(?P<marker>not run|file: *\S+|before: .*?) *-->\s*?\n)?"
    r"(?P<fence> *```)(?P<language>\w*).*\n(?P<code>(?:.*\n)*?)(?P=fence) *$",
    re.MULTILINE,
)
_NEEDS_A_SHELL = re.compile(r"[|&;<>$`*(]")


@dataclass(frozen=True)
class Block:
    language: str
    code: str
    line: int
    marker: str

    @property
    def runs(self):
        is_code = self.language in ("python", "bash")
        return is_code and not self.marker.startswith(("not run", "file:"))


def blocks(text):
    return [
        Block(
            found["language"],
            dedent(found["code"]),
            text.count("\n", 0, found.start("code")),
            found["marker"] or "",
        )
        for found in _BLOCK.finditer(text)
    ]


class _Namespace(dict):
    """Makes `data` and `fit` for a page that uses them without having made its own."""

    def __missing__(self, name):
        if name == "data":
            self[name] = pfa.load("traits.csv", "tree.nwk")
        elif name == "fit":
            data = pfa.load("traits.csv", "tree.nwk")
            self[name] = pfa.fit(data, 2, draws=100, seed=1, progress=False)
        else:
            raise KeyError(name)
        return self[name]


def run_page(page, folder):
    """Run the page's code in this empty folder, and return how many blocks ran."""
    found, namespace, n_run = blocks(page.read_text(encoding="utf-8")), _Namespace(pfa=pfa), 0
    write_simulation(pfa.simulate(40, 6, 2, missing=0.1, seed=1), folder)
    with contextlib.chdir(folder), warnings.catch_warnings():
        if os.environ.get("PYSTANPFA_QUICK"):
            warnings.simplefilter("ignore", pfa.ConvergenceWarning)
        for block in found:
            place = f"{page}:{block.line + 1}"
            if block.marker.startswith("before:"):
                _run_shell(block.marker.removeprefix("before:").strip(), place)
            if block.marker.startswith("file:"):
                path = Path(block.marker.removeprefix("file:").strip())
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(block.code, encoding="utf-8")
            elif block.language == "python":
                # The blank lines make a traceback point to the line in the page.
                code = compile("\n" * block.line + block.code, str(page), "exec")
                if block.runs:
                    exec(code, namespace)
                    n_run += 1
            elif block.language == "bash" and block.runs:
                _run_shell(block.code, place)
                n_run += 1
    return n_run


def _run_shell(code, place):
    lines = [line for line in code.replace("\\\n", " ").splitlines() if shlex.split(line, True)]
    unquoted = re.sub(r"""'[^']*'|"[^"$`]*"|\s#.*""", "", "\n".join(lines))
    if all(line.startswith("pystanpfa ") for line in lines) and not _NEEDS_A_SHELL.search(unquoted):
        for line in lines:
            if (status := main(shlex.split(line, True)[1:])) not in FINISHED:
                raise RuntimeError(f"{place}: exit status {status} from: {line}")
        return
    ours = f'pystanpfa() {{ {shlex.quote(sys.executable)} -m pystanpfa "$@" || [ $? = 3 ]; }}'
    if status := subprocess.run(["bash", "-e", "-c", f"{ours}\n{code}"]).returncode:
        raise RuntimeError(f"{place}: exit status {status}")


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
            if not os.environ.get("PYSTANPFA_QUICK"):
                for name in figures_shown(page):
                    keep_small(Path(folder) / name, page.parent / "img" / name)

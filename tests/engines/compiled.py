"""Stan programs built by the real stanc and Stan headers, both from httpstan's wheel."""

import hashlib
import os
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import stanio

DRIVER = Path(__file__).with_name("evaluate.cpp")
# Unoptimised, because compiling costs far more than the few evaluations.
FLAGS = ("-std=c++17", "-O0", "-w", "-Wfatal-errors", "-pthread", "-D_REENTRANT")


def httpstan_folder():
    spec = find_spec("httpstan")
    if spec is None or not shutil.which("g++"):
        reason = "this needs g++ and httpstan: pip install --no-deps httpstan"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return Path(spec.origin).parent


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def name_of(code):
    return "program_" + hashlib.sha256(code.encode()).hexdigest()[:12]


def translate(code, folder):
    source = folder / f"{name_of(code)}.stan"
    source.write_text(code)
    run(httpstan_folder() / "stanc", f"--name={source.stem}", source)
    return source.with_suffix(".hpp").read_text()


def functions_of(code):
    return code.partition("\n}\ndata {")[0].partition("\nfunctions {")[2]


def joined(codes, folder):
    """The programs' C++ as one text. One of them has all the functions, which are compiled once."""
    codes = sorted(codes, key=lambda code: -len(functions_of(code)))
    assert all(functions_of(codes[0]).startswith(functions_of(code)) for code in codes)
    names, parts = [name_of(code) for code in codes], []
    for name, code in zip(names, codes, strict=True):
        text = translate(code, folder).partition("using stan_model =")[0]
        text = text.replace(") const final {", ") const {")
        if parts:
            after_locations = text.index('"};\n') + len('"};\n')
            own_class = text[text.index(f"class {name} ") :]
            text = f"{text[:after_locations]}using namespace {names[0]}_namespace;\n{own_class}"
        parts.append(text)
    return "".join(parts) + f"#define FOR_EACH_PROGRAM(F) {' '.join(f'F({n})' for n in names)}\n"


def build(codes, folder):
    """One executable for all of these programs. One that is already in the folder is kept."""
    httpstan = httpstan_folder()
    codes = sorted(set(codes))
    executable = folder / name_of(repr((codes, DRIVER.read_text(), FLAGS, str(httpstan))))
    if executable.exists():
        return executable
    for stale in folder.iterdir():
        stale.unlink()
    (folder / "programs.hpp").write_text(joined(codes, folder))
    libraries = httpstan / "lib"
    includes = (f"-I{folder}", f"-I{httpstan / 'include'}")
    links = (f"-L{libraries}", f"-Wl,-rpath,{libraries}", "-ltbb")
    run("g++", *FLAGS, *includes, DRIVER, *links, "-o", folder / "partial")
    return (folder / "partial").replace(executable)


def evaluate(executable, code, stan_data, positions, folder):
    """The log densities, their gradients, and the names of the output's columns."""
    stanio.write_stan_json(folder / "data.json", stan_data)
    points = "\n".join(" ".join(map(repr, row)) for row in positions.tolist())
    header, *rows = run(executable, name_of(code), folder / "data.json", input=points).splitlines()
    table = np.array([row.split() for row in rows], dtype=float)
    return table[:, 0], table[:, 1:], header.split()

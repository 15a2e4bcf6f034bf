"""A real CmdStan for the tests, and their programs built ahead of time in one executable.

Nearly all the time of a build goes into the Stan library's functions, which the programs share. So
CmdStan's stanc translates each program, and its makefile builds them together. A `make` in front of
the real one then hands out that executable, as a compiler's cache would. It passes any other
program on, and all of them if PYSTANPFA_TEST_BUILD_EACH is set.

`python -m engines.prebuilt` installs and builds, so that the tests need not wait.
"""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from filelock import FileLock

from pystanpfa.inference.stan.source import flatten, get_include, stan_tokens

TESTS = Path(__file__).resolve().parents[1]
KEPT = TESTS.parent / ".pytest_cache" / "cmdstan"
DRIVER = Path(__file__).with_suffix(".hpp")
LIBRARY = (
    "functions",
    "mixed",
    "individuals",
    "terms",
    "terms_individuals",
    "shared_noise",
    "rates",
)
# With no optimisation a gradient takes a hundred times as long, which costs more than it saves.
FLAGS = {"O": "1", "PRECOMPILED_HEADERS": "false", "CXXFLAGS": "-w -Wfatal-errors"}
# A program's own lines are compiled in many forms, and take little of a gradient's time.
UNOPTIMISED = '#pragma GCC push_options\n#pragma GCC optimize ("O0")\n{}\n#pragma GCC pop_options\n'


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-3000:]
    return done.stdout


def find_or_install():
    """The CmdStan that CMDSTAN names, or else conda-forge's. None without micromamba."""
    if named := os.environ.get("CMDSTAN"):
        return Path(named)
    if not shutil.which("micromamba"):
        return None
    KEPT.mkdir(parents=True, exist_ok=True)
    with FileLock(KEPT / "install.lock"):
        if not (KEPT / "installed").exists():
            shutil.rmtree(KEPT / "env", ignore_errors=True)
            places = ("--root-prefix", KEPT / "packages", "--prefix", KEPT / "env")
            channel = ("--override-channels", "--channel", "conda-forge")
            run("micromamba", "create", "--yes", *places, *channel, "cmdstan=2.39")
            (KEPT / "installed").touch()
    return KEPT / "env" / "bin" / "cmdstan"


def tools(cmdstan):
    """The variables that activating its conda environment would set, if it is in one."""
    compiler = next(cmdstan.parent.glob("*-conda-*-c++"), None)
    if compiler is None:
        return {"PATH": os.environ["PATH"]}
    return {"PATH": f"{os.environ['PATH']}{os.pathsep}{cmdstan.parent}", "CXX": str(compiler)}


def environment(cmdstan, folder):
    """The variables under which `make`, written to this folder, hands out the built programs."""
    found = tools(cmdstan) | {"CMDSTAN": str(cmdstan)}
    if os.environ.get("PYSTANPFA_TEST_BUILD_EACH"):
        return found
    built, real = executable(cmdstan), shutil.which("make", path=found["PATH"])
    words = [sys.executable, __file__, str(built), real]
    _script(folder / "make", f'exec {shlex.join(words)} "$@"')
    return found | {"PATH": f"{folder}{os.pathsep}{found['PATH']}", "O": "0"}


def make(built, real, *arguments):
    """Stand in front of `make`, whose last argument is the executable to build."""
    target = Path(arguments[-1])
    source = target.with_suffix(".stan")
    name = name_of(flatten(source)) if source.is_file() else None
    if name not in Path(built).with_name("sampled").read_text().split():
        os.execv(real, [real, *arguments])
    _script(target, f'PFA_PROGRAM={name} exec {shlex.quote(built)} "$@"')


def evaluate(cmdstan, code, positions, folder):
    """The log densities, their gradients and the output's columns, on `folder`'s data.json."""
    points = "\n".join(" ".join(map(repr, row)) for row in positions.tolist())
    variables = os.environ | {"PFA_PROGRAM": name_of(code), "PFA_EVALUATE": "1"}
    command = executable(cmdstan), "sample", "data", "file=data.json"
    printed = run(*command, input=points, env=variables, cwd=folder).splitlines()
    header, *rows = printed[-len(positions) - 1 :]  # CmdStan's settings come first.
    table = np.array([row.split() for row in rows], dtype=float)
    return table[:, 0], table[:, 1:], header.split()


def name_of(code):
    return "program_" + hashlib.sha256(" ".join(stan_tokens(code)).encode()).hexdigest()[:12]


@cache
def executable(cmdstan):
    """The one executable. It is kept until a program changes."""
    sampled, codes = _programs()
    key = repr((sorted(codes), sorted(sampled), DRIVER.read_text(), FLAGS, str(cmdstan)))
    folder = KEPT / f"built-{hashlib.sha256(key.encode()).hexdigest()[:12]}"
    KEPT.mkdir(parents=True, exist_ok=True)
    with FileLock(KEPT / "build.lock"):
        if not (folder / "sampled").exists():
            for stale in KEPT.glob("built-*"):
                shutil.rmtree(stale)
            folder.mkdir()
            (folder / "programs.hpp").write_text(_joined(cmdstan, codes, sampled, folder))
            shutil.copy(DRIVER, folder / "all.hpp")
            run("make", "-C", cmdstan, folder / "all", env=os.environ | tools(cmdstan) | FLAGS)
            (folder / "sampled").write_text("\n".join(sampled))
    return folder / "all"


def _programs():
    """The names of the programs that can be sampled, and the code of all by name."""
    from engines import compared, own_programs

    with tempfile.TemporaryDirectory() as folder:
        paths = [write(Path(folder, f"{write.__name__}.stan")) for write in own_programs.SAMPLED]
        paths += sorted(Path(get_include()).glob("*.stan"))
        sampled = {name_of(code): code for code in map(flatten, paths)}
    others = {
        name_of(program.code): program.code for program, _ in compared.all_programs().values()
    }
    return list(sampled), others | sampled


def _functions_of(code):
    return code.partition("\n}\ndata {")[0].partition("\nfunctions {")[2]


def _joined(cmdstan, codes, sampled, folder):
    """The programs' C++ as one text. The first is given all functions, and the others use those."""
    names = sorted(codes, key=lambda name: (-len(_functions_of(codes[name])), name))
    library = "".join(f"\n{flatten(Path(get_include(), 'pfa', f'{x}.stan'))}" for x in LIBRARY)
    parts = []
    for name in names:
        own = _functions_of(codes[name])
        assert set(map(str.strip, own.splitlines())) <= set(map(str.strip, library.splitlines()))
        code = codes[name] if parts else codes[name].replace(own, library)
        (source := folder / f"{name}.stan").write_text(code)
        run(cmdstan / "bin" / "stanc", f"--name={name}", source)
        text = source.with_suffix(".hpp").read_text().partition("using stan_model =")[0]
        if name not in sampled:
            text = text.replace(") const final {", ") const {")
            text = text.replace("model_base_crtp", "only_evaluated")
        before, opening, own_class = text.partition(f"class {name} ")
        if parts:
            up_to_functions = before[: before.index('"};\n') + len('"};\n')]
            before = f"{up_to_functions}using namespace {names[0]}_namespace;\n"
        parts.append(before + UNOPTIMISED.format(opening + own_class))
    for macro, listed in (("FOR_EACH_PROGRAM", names), ("FOR_EACH_SAMPLED", sampled)):
        parts.append(f"#define {macro}(F) {' '.join(f'F({name})' for name in listed)}\n")
    return "".join(parts)


def _script(path, command):
    path.write_text(f"#!/bin/sh\n{command}\n")
    path.chmod(0o755)


if __name__ == "__main__":
    if sys.argv[1:]:
        make(*sys.argv[1:])
    elif found := find_or_install():
        executable(found)

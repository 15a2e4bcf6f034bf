"""The cache of compiled code, seen from fresh processes that import a tiny package."""

import os
import subprocess
import sys

HEADER = "from pystanpfa.likelihood.compiled import kernel\n"
OUTER = HEADER + "from inner import value\n@kernel\ndef outer():\n    return value()\n"
REPORT = "from outer import outer; print(outer(), len(outer.stats.cache_hits))"


def run(folder, value):
    """What the outer kernel returns, and whether it came from the cache."""
    (folder / "outer.py").write_text(OUTER)
    (folder / "inner.py").write_text(HEADER + f"@kernel\ndef value():\n    return {value}\n")
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "user"), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-B", "-c", REPORT]
    printed = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    return tuple(map(int, printed.split()))


def test_code_is_cached_where_the_package_cannot_be_written_and_follows_what_it_calls(tmp_path):
    # A file in the way stops even the superuser from making the folder.
    (tmp_path / "__pycache__").touch()
    assert run(tmp_path, 1) == (1, 0)
    assert run(tmp_path, 1) == (1, 1)
    assert run(tmp_path, 2) == (2, 0)

#!/usr/bin/env bash
# Installs all that the tests need, then runs them on every core. Arguments go to pytest.
#
#   PYTHON  the interpreter to test under (default: python3)
#   VENV    the virtual environment to make or reuse (default: .venv-test-3.11, by version)
set -euo pipefail
cd "$(dirname "$0")/.."

python=${PYTHON:-python3}
version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
venv=${VENV:-.venv-test-$version}

# Chromium opens the report. Tests that lack it, or CmdStan, are skipped with a reason, except in CI,
# where they fail.
install_from_debian() {
  local missing=() as_root=()
  for tool in "$@"; do command -v "$tool" >/dev/null || missing+=("$tool"); done
  [ ${#missing[@]} -gt 0 ] || return 0
  [ "$(id -u)" = 0 ] || as_root=(sudo --non-interactive)
  local apt=(${as_root[@]+"${as_root[@]}"} env DEBIAN_FRONTEND=noninteractive apt-get -qq)
  if command -v apt-get >/dev/null; then
    "${apt[@]}" update || true
    "${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >/dev/null && return 0
  fi
  echo "Could not install: ${missing[*]}. Their tests will not run." >&2
}

install_from_debian chromium &
debian=$!
[ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
"$venv/bin/python" -m pip install --quiet --no-compile --editable '.[test]'
PATH="$(cd "$venv/bin" && pwd):$PATH"

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# Installs CmdStan if micromamba is here, and builds the Stan programs while Numba compiles.
PYTHONPATH=tests python -m engines.prebuilt &
cmdstan=$!
pystanpfa compile --quiet
wait "$debian"
wait "$cmdstan" || echo "Could not prepare CmdStan. Its tests will say why." >&2
exec python -m pytest --numprocesses logical --dist loadfile -ra --durations 10 "$@"

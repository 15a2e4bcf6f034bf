"""The CmdStan commands of an export, as a script and as a page to read."""

from collections.abc import Sequence
from pathlib import PurePosixPath

from ..inference.stan.engine import MAX_DEPTH
from ..storage.manifest import ExportedPosterior

SIGNIFICANT_FIGURES = 12

_SCRIPT = """\
#!/bin/sh
# Build the program and run its chains side by side: CMDSTAN=/path/to/cmdstan sh run.sh
set -e
: "${{CMDSTAN:?Set CMDSTAN to the folder of CmdStan.}}"
CMDSTAN=$(cd "$CMDSTAN" && pwd)
cd "$(dirname "$0")"
trap 'kill $chains 2>/dev/null; exit 130' INT TERM
wait_for_chains() {{
  status=0
  for chain in $chains; do wait "$chain" || status=1; done
  chains=
  return $status
}}

{builds}

{runs}
"""

_PAGE = """\
# A phylogenetic factor analysis for CmdStan

Run it all with `CMDSTAN=/path/to/cmdstan sh run.sh`. Then read the draws, with
`pystanpfa from-cmdstan THIS_FOLDER --out RESULTS` or `pystanpfa.from_cmdstan(THIS_FOLDER)`.
That rotates the loadings, fixes their signs and judges convergence. In CmdStan's own files the
loadings are not yet identified.

| File | Holds |
|---|---|
| `model.stan` | the whole program |
| `data.json` | its data |
| `init_N.json` | where chain N starts, already warmed up |
| `metric.json` | the inverse metric that the warm-up found |
| `export.json` | names, units, trees and settings, for reading the draws |
{pooled}
## The commands

Run them in this folder. CmdStan's makefile cannot build where the path has a space.

```sh
{builds}

{chains}
```

For more draws, raise `num_samples` in every chain. To change the model, edit a copy of the program
and export that with `--program`: draws of a program or data edited here are refused.
"""

_POOLED = """
The trees are fitted one by one and their draws pooled. Each has a folder of its own data, starts
and metric. The commands below are the first tree's, and `run.sh` has them all.
"""


def script(runs: Sequence[ExportedPosterior]) -> str:
    """run.sh."""
    groups = (
        "".join(f'{command} &\nchains="$chains $!"\n' for command in _chains(run))
        + "wait_for_chains"
        for run in runs
    )
    return _SCRIPT.format(builds=_builds(runs), runs="\n\n".join(groups))


def page(runs: Sequence[ExportedPosterior]) -> str:
    """README.md."""
    return _PAGE.format(
        pooled=_POOLED if len(runs) > 1 else "",
        builds=_builds(runs),
        chains="\n".join(_chains(runs[0])),
    )


def _builds(runs: Sequence[ExportedPosterior]) -> str:
    names = dict.fromkeys(PurePosixPath(run.program).stem for run in runs)
    return "\n".join(f'make -C "$CMDSTAN" "$PWD/{name}"' for name in names)


def _chains(run: ExportedPosterior) -> list[str]:
    folder = PurePosixPath(run.folder)
    return [
        f"./{PurePosixPath(run.program).stem} id={chain} random seed={run.seed}"
        f" data file={folder / 'data.json'} init={folder / f'init_{chain}.json'} \\\n"
        f"  output file={folder / f'output_{chain}.csv'} sig_figs={SIGNIFICANT_FIGURES} \\\n"
        f"  method=sample num_samples={run.draws} num_warmup=0 adapt engaged=0 \\\n"
        f"  algorithm=hmc engine=nuts max_depth={MAX_DEPTH} metric={run.metric}"
        f" metric_file={folder / 'metric.json'} stepsize={run.step_size:.6g}"
        for chain in range(1, run.chains + 1)
    ]

"""Reading is linear: `python -m benchmarks.reading` times one size and ten times that size."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from pystanpfa.data.tree import Tree
from pystanpfa.io.loader import load_quietly
from pystanpfa.io.writers import write_csv, write_trees

from .synthetic import ultrametric_tree

# Tips, rows, numeric columns, text columns and the tree's shape. The first is the birds' size.
CASES = {
    "birds": ((6_670, 9_993, 23, 12, "yule"), (66_700, 99_930, 23, 12, "yule")),
    "ladder": ((5_000, 5_000, 2, 0, "ladder"), (50_000, 50_000, 2, 0, "ladder")),
    "wide": ((70, 70, 2_000, 0, "yule"), (70, 70, 20_000, 0, "yule")),
}
REPEATS = 2


def write_case(
    folder: Path, n_tips: int, n_rows: int, n_numeric: int, n_text: int, shape: str
) -> tuple[Path, Path]:
    """As in the birds' files, names have spaces in the table and underscores in the tree."""
    rng = np.random.default_rng(1)
    names = [f"Genus{row // 5} species{row}" for row in range(n_rows)]
    tree = ultrametric_tree(n_tips, rng, shape)
    tips = tuple(names[row].replace(" ", "_") for row in rng.permutation(n_rows)[:n_tips])
    write_trees(folder / "tree.nex", Tree(tree.parent, tree.lengths, tips))
    values = rng.lognormal(3, 1, (n_rows, n_numeric)).round(2)
    values[rng.random(values.shape) < 0.02] = np.nan
    table = pd.DataFrame(values, pd.Index(names, name="species")).add_prefix("trait_")
    for column in range(n_text):
        table[f"text_{column}"] = [f"group {group}" for group in rng.integers(40, size=n_rows)]
    write_csv(folder / "traits.csv", table, index=True)
    return folder / "traits.csv", folder / "tree.nex"


def cpu_seconds(traits: Path, tree: Path) -> float:
    """The quicker of two loads."""
    seconds = []
    for _ in range(REPEATS):
        start = time.process_time()
        load_quietly(traits, tree)
        seconds.append(time.process_time() - start)
    return min(seconds)


def main() -> None:
    print("| Case | Tips | Table | CPU seconds |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, sizes in CASES.items():
            for size in sizes:
                seconds = cpu_seconds(*write_case(Path(folder), *size))
                table = f"{size[1]:,} x {size[2] + size[3]:,}"
                print(f"| {name} | {size[0]:,} | {table} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main()

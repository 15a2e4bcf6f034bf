"""Programs as a user would make them: a built-in one with a few lines changed."""

from pathlib import Path

import pystanpfa as pfa

BROWNIAN = "matrix[n_nodes, K] branches = pfa_brownian(branch_length, K);"


def edited(path, *, base="independent", branches=None, replacing=(), **additions):
    """Write a copy with another process, and with lines added at the top of the named blocks."""
    code = (Path(pfa.get_include()) / f"{base}.stan").read_text()
    brownian = BROWNIAN.replace("K", "1") if base == "mixed" else BROWNIAN
    edits = [(brownian, branches or brownian), *replacing]
    for block, lines in additions.items():
        opening = f"\n{block.replace('_', ' ')} {{\n"
        if block == "data":
            edits.append(("}\nparameters {\n", f"  {lines}\n}}\nparameters {{\n"))
        else:
            edits.append((opening, f"{opening}  {lines}\n"))
    for old, new in edits:
        assert code.count(old) == 1, old
        code = code.replace(old, new)
    path.write_text(code)
    return path


def clade_rate(path):
    """A rate of its own in the clade that `in_clade` marks."""
    return edited(
        path,
        data="vector[N] in_clade;",
        parameters="real<lower=0> clade_rate;",
        branches="vector[n_nodes] inside"
        " = pfa_clade(in_clade, node_taxon, left_child, right_child);\n"
        "matrix[n_nodes, K] branches"
        " = pfa_brownian(branch_length .* (1 + (clade_rate - 1) * inside), K);",
        model="clade_rate ~ lognormal(0, 2);",
        generated_quantities="matrix[2, 3] table = clade_rate * [[1, 2, 3], [4, 5, 6]];",
    )

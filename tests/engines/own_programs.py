"""Programs as a user would make them: a built-in one with a few lines changed."""

from pathlib import Path

import pystanpfa as pfa

BROWNIAN = "matrix[n_nodes, K] branches = pfa_brownian(branch_length, K);"
# The extra data of `beyond_embedded`.
CENTER = {"center": {"1": 0.5, "2": [1, -2]}}


def edited(path, *, base="independent", branches=None, replacing=(), **additions):
    """Write a copy with another process, and with lines added at the top of the named blocks."""
    code = (Path(pfa.get_include()) / f"{base}.stan").read_text()
    brownian = BROWNIAN.replace("K", "1") if base in ("mixed", "full") else BROWNIAN
    edits = [(brownian, branches or brownian), *replacing]
    for block, lines in additions.items():
        opening = f"\n{block.replace('_', ' ')} {{\n"
        if block == "data":
            edits.append(("}\nparameters {\n", f"  {lines}\n}}\nparameters {{\n"))
        elif block == "transformed_data":
            edits.append(("\nparameters {\n", f"{opening}  {lines}\n}}\nparameters {{\n"))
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


def beyond_embedded(path):
    """Valid Stan that only CmdStan runs. `rate` stretches every branch."""
    return edited(
        path,
        data="tuple(real, vector[2]) center;",
        parameters="real log_rate; tuple(real<lower=0>, vector[2]) pair; complex z;",
        transformed_parameters="real rate = exp(log_rate); jacobian += log_rate;\n"
        "real unused = exp(get_imag(z)); jacobian += get_imag(z);",
        branches="matrix[n_nodes, K] branches = pfa_brownian(rate * branch_length, K);",
        model="rate ~ lognormal(0, 0.3); pair.1 ~ lognormal(center.1, 1);\n"
        "pair.2 ~ normal(center.2, 1); get_real(z) ~ normal(u, 1); unused ~ lognormal(0, 1);",
        generated_quantities="vector[K] singular = singular_values(loadings);\n"
        "matrix[2, 2] wishart = wishart_rng(4, identity_matrix(2));\n"
        "real middle = quantile(precision, 0.5);\n"
        "real drawn_once = u;\n"
        "complex_vector[K] roots = eigendecompose(tcrossprod(loadings)).2;\n"
        "array[2] tuple(real, complex) both = {(rate, z), (2 * rate, conj(z))};",
        transformed_data="real u = normal_rng(0, 1);",
    )


# The programs that the tests sample on CmdStan, beside the shipped ones.
SAMPLED = (clade_rate, beyond_embedded)

"""Single Stan functions, the includes, and the manual's list of them."""

import re
from pathlib import Path

import numpy as np
import oracle
import pytest
from engines.prebuilt import LIBRARY
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import polar
from stan.programs import INCLUDE, stan_function

from pystanpfa.errors import InputError
from pystanpfa.inference.stan import data_block, source
from pystanpfa.model.terms.loadings import coordinates

shapes = st.tuples(st.integers(0, 2**31), st.integers(1, 4), st.integers(0, 3))


def random_rows(shape):
    seed, n_rows, more_columns = shape
    return np.random.default_rng(seed).normal(size=(n_rows, n_rows + more_columns))


@pytest.fixture(scope="module")
def maps():
    names = ("polar", "householder", "orthonormal_rows", "log_volume", "from_basis")
    return {name: stan_function(f"pfa_{name}") for name in names}


@given(shapes)
def test_stiefel_maps(maps, shape):
    x = random_rows(shape)
    q, r = np.linalg.qr(x.T)
    np.testing.assert_allclose(
        maps["orthonormal_rows"](x=x), (q * np.sign(np.diag(r))).T, atol=1e-7
    )
    assert maps["log_volume"](x=x) == pytest.approx(np.log(np.abs(np.diag(r))).sum(), abs=1e-7)
    np.testing.assert_allclose(maps["polar"](x=x), polar(x)[0], atol=1e-7)
    reflected = maps["householder"](x=x)
    np.testing.assert_allclose(reflected @ reflected.T, np.eye(len(x)), atol=1e-7)
    if x.size > 1:
        np.testing.assert_allclose(reflected[0], x[0] / np.linalg.norm(x[0]), atol=1e-7)


@given(shapes, st.booleans())
def test_basis_is_orthogonal_and_starts_with_the_rows(maps, shape, on_axes):
    rows = np.linalg.qr(random_rows(shape).T)[0].T
    if on_axes:
        rows = np.eye(*rows.shape)
    basis = maps["from_basis"](x=np.eye(rows.shape[1]), **coordinates.basis(rows))
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-12)
    np.testing.assert_allclose(basis[: len(rows)], rows, atol=1e-6)


def test_a_star_is_resolved_into_few_levels():
    packed = data_block.pack_trees([oracle.random_tree(np.random.default_rng(1), 64, "star")])
    assert packed["n_levels"] == 7
    assert set(packed["tree_node"][64:]) == {65}


def test_includes_are_sought_beside_the_program_first(tmp_path):
    (tmp_path / "pfa").mkdir()
    (tmp_path / "pfa" / "shrinkage.stan").write_text("// mine\n")
    (tmp_path / "a.stan").write_text('functions {\n  #include "pfa/functions.stan"\n}\n')
    code = source.flatten(tmp_path / "a.stan")
    assert "  // mine\n" in code
    assert "pfa_traverse" in code
    assert "pfa_scales" not in code
    assert "#include" not in code


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "cannot be read"),
        ("\n#include b.stan", 'line 2: the included file "b.stan"'),
        ("#include a.stan", "includes itself"),
    ],
)
def test_broken_includes_are_refused(tmp_path, text, message):
    if text:
        (tmp_path / "a.stan").write_text(text)
    with pytest.raises(InputError, match=message):
        source.flatten(tmp_path / "a.stan")


def test_the_manual_lists_every_function_and_variable():
    manual = (Path(__file__).resolve().parents[2] / "docs" / "stan.md").read_text()
    library = "".join(source.flatten(INCLUDE / "pfa" / f"{x}.stan") for x in LIBRARY)
    defined = re.findall(r"^\w[\w\[\], ]* (pfa_\w+)\(([^)]*)\)", library, re.MULTILINE)
    assert len(defined) == library.count("/**") > 20
    for name, arguments in defined:
        names = ", ".join(
            argument.split()[-1] for argument in arguments.replace("[,]", "").split(",")
        )
        assert f"`{name}({names})`" in manual
    assert (INCLUDE / "minimal.stan").read_text() in manual
    assert set(re.findall(r"pfa_\w+", manual)) == {name for name, _ in defined}
    for block in (INCLUDE / "pfa" / "blocks").glob("*.stan"):
        assert f"`pfa/blocks/{block.name}`" in manual
        if not any(x in block.name for x in ("likelihood", "jacobians", "terms_taxa")):
            declared = r"^(?:int|real|vector|matrix|array)\b.*? (\w+)(?: = .*)?;"
            variables = re.findall(declared, block.read_text(), re.MULTILINE)
            assert variables
            assert [name for name in variables if f"`{name}`" not in manual] == []

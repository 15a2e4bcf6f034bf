import numpy as np
import oracle
import pytest

from pystanpfa.likelihood.contrasts import contrast_products, contrast_weights
from pystanpfa.model import Model


@pytest.mark.parametrize("kind", oracle.TREE_KINDS)
def test_contrasts_give_the_dense_quadratic_form_at_any_pull(kind):
    rng = np.random.default_rng(0)
    tree = oracle.random_tree(rng, 9, kind)
    # So fine a grid meets pulls that have almost, but not quite, underflowed.
    for half_life in np.geomspace(1e-5, 10, 400):
        on_tree = Model(2, process="ou").branches(tree, half_life)
        covariance = oracle.node_covariance(tree, "ou", half_life, np.inf)[:9, :9]
        variances, axes = np.linalg.eigh(covariance)
        kept = variances > 1e-10
        white = rng.normal(size=(kept.sum(), 2))
        factors = axes[:, kept] * np.sqrt(variances[kept]) @ white
        weights, count, _ = contrast_weights(on_tree.parent, on_tree.variance, on_tree.pull, 9)
        products = contrast_products(on_tree.parent, weights, factors, 9, 2)
        assert count == kept.sum()
        np.testing.assert_allclose(products, white.T @ white, rtol=1e-7, atol=1e-9)

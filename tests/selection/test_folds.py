import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from pystanpfa.errors import InputError
from pystanpfa.selection.plan import NEVER_HIDDEN, assign_folds, trees_of_folds


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=12)), st.integers(2, 7))
def test_folds_are_even_and_leave_each_trait_something(observed, n_folds):
    can_hide = observed & (observed.sum(axis=0) > 1)
    assume(can_hide.sum() >= n_folds)
    fold = assign_folds(observed, n_folds, np.random.default_rng(1))
    assert ((fold != NEVER_HIDDEN) == can_hide).all()
    sizes = np.bincount(fold[can_hide], minlength=n_folds)
    assert sizes.min() >= max(sizes.max() - 1, 1)
    for index in range(n_folds):
        assert ((observed & (fold != index)).any(axis=0) == observed.any(axis=0)).all()


@given(
    arrays(bool, array_shapes(min_dims=2, max_dims=2, min_side=4, max_side=9)),
    st.lists(st.integers(1, 5), min_size=9, max_size=9),
    st.integers(2, 5),
)
def test_a_categorys_levels_are_dealt_as_the_one_column_that_they_came_from(seen, widths, n_folds):
    assume((seen & (seen.sum(axis=0) > 1)).sum() >= n_folds)
    column = np.repeat(np.arange(seen.shape[1]), widths[: seen.shape[1]])
    together = [np.flatnonzero(column == j) for j in set(column) if widths[j] > 1]
    of_levels = assign_folds(seen[:, column], n_folds, np.random.default_rng(1), together)
    assert (of_levels == assign_folds(seen, n_folds, np.random.default_rng(1))[:, column]).all()


def test_folds_split_cells_and_follow_the_seed():
    observed = np.ones((50, 10), dtype=bool)
    one, again, other = (assign_folds(observed, 5, np.random.default_rng(s)) for s in (1, 1, 2))
    assert (one == again).all()
    assert (one != other).mean() > 0.7
    assert all(len(set(row)) > 1 for row in one)


def test_more_folds_than_cells_are_refused():
    with pytest.raises(InputError, match="only 4 cells"):
        assign_folds(np.ones((2, 2), dtype=bool), 5, np.random.default_rng(1))


@given(st.integers(1, 300), st.integers(2, 10), st.integers(1, 6))
def test_each_fold_has_distinct_trees_and_folds_share_few(n_trees, n_folds, per_fold):
    trees = trees_of_folds(n_trees, n_folds, per_fold)
    assert [len(set(some)) for some in trees] == [min(n_trees, per_fold)] * n_folds
    used = {tree for some in trees for tree in some}
    assert used <= set(range(n_trees))
    assert len(used) == min(n_trees, n_folds * per_fold)

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import pystanpfa as pfa
from pystanpfa.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::pystanpfa.errors.ConvergenceWarning")
QUICK = {"draws": 20, "warmup": 20, "seed": 1, "jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def mask(small):
    """Factor 1 leaves out the first trait, and factor 2 the second."""
    return pd.DataFrame(1 - np.eye(2, small.n_traits, dtype=int), columns=small.trait_names)


def rolled(mask):
    return mask[np.roll(mask.columns, 2)]


def selected(data, mask, **options):
    return pfa.select(data, prior=pfa.Independent(mask=mask), folds=2, **QUICK, **options)


def loadings(fit):
    return fit.draws["posterior"]["loadings"].to_numpy()


def test_a_fit_and_its_file_put_each_zero_on_the_named_trait(small, mask, tmp_path):
    fit = pfa.fit(small, 2, prior=pfa.Independent(mask=rolled(mask)), **QUICK)
    assert_array_equal(loadings(fit).any(axis=(0, 1)), mask)
    plain = pfa.fit(small, 2, prior=pfa.Independent(mask=mask.to_numpy()), **QUICK)
    assert_array_equal(loadings(fit), loadings(plain))
    fit.save(tmp_path / "fit.nc")
    saved = pfa.read_fit(tmp_path / "fit.nc")
    assert saved.model == fit.model
    assert_array_equal(saved.model.free_loadings(saved.data), mask)


def test_a_selection_puts_each_zero_on_the_named_trait(small, mask):
    choice = selected(small, rolled(mask))
    assert_frame_equal(choice.scores, selected(small, mask.to_numpy()).scores)
    for k in (1, 2):
        fit = choice.fit(n_factors=k, draws=20, progress=False)
        assert_array_equal(loadings(fit).any(axis=(0, 1)), mask[:k])


def test_a_folder_resumes_only_with_zeros_on_the_same_traits(small, mask, tmp_path):
    first = selected(small, mask.to_numpy(), folder=tmp_path)
    assert_frame_equal(selected(small, rolled(mask), folder=tmp_path).scores, first.scores)
    with pytest.raises(pfa.InputError, match="the mask's entries differ"):
        selected(small, mask.set_axis(rolled(mask).columns, axis=1), folder=tmp_path)


def test_the_names_belong_to_the_prior(small, mask):
    prior = pfa.Independent(mask=rolled(mask))
    for copy in (replace(prior, sd=2), pickle.loads(pickle.dumps(prior))):
        assert_array_equal(Model(2, copy).free_loadings(small), mask)
    assert_array_equal(Model(2, replace(prior, mask=mask.to_numpy())).free_loadings(small), mask)
    assert prior != pfa.Independent(mask=rolled(mask).set_axis(mask.columns, axis=1))
    assert "mask_columns" not in json.dumps(Model(2, pfa.Independent(mask=mask.values)).to_dict())


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda m: m.assign(wing=1), 'not among the traits: "wing"'),
        (lambda m: m.iloc[:, :-1], "missing: "),
        (lambda m: pd.concat([m, m.iloc[:, -1:]], axis=1), "repeated: "),
        (lambda m: m.rename(columns={m.columns[0]: "wing"}), '"wing"; missing: '),
    ],
)
def test_names_that_do_not_match_get_one_error(small, mask, change, fault):
    with pytest.raises(pfa.InputError, match=fault) as fitting:
        pfa.fit(small, 2, prior=pfa.Independent(mask=change(mask)), **QUICK)
    with pytest.raises(pfa.InputError) as selecting:
        selected(small, change(mask))
    assert str(fitting.value) == str(selecting.value)

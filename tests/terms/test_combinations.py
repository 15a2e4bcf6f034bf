"""Users' terms with each older feature, at small sizes. Every result must come out."""

from dataclasses import replace

import numpy as np
import pytest
from terms.other_terms import IN_STAN, NAMES, Shift, terms_named

import pystanpfa as pfa
from pystanpfa.likelihood import conditioning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BRIEF = {"chains": 2, "draws": 8, "warmup": 6, "seed": 1, "jobs": 1}


def simulated(n_traits=3, n_trees=1, **options):
    data = pfa.simulate(12, n_traits, 1, model="mixed", missing=0.15, seed=1, **options).data
    rng = np.random.default_rng(1)
    others = [
        replace(data.tree, lengths=data.tree.lengths * rng.uniform(0.5, 2, data.tree.n_nodes))
        for _ in range(n_trees - 1)
    ]
    return pfa.Data.from_arrays(data.measured, [data.tree, *others]) if others else data


CASES = {
    "one trait, no factor": (simulated(1), 0, NAMES, {}),
    "discrete, ou": (simulated(binary=1, ordinal=1), 1, NAMES, {"process": "ou"}),
    "covariates, individuals": (
        simulated(covariates=1, individuals=2, se=0.1),
        1,
        NAMES,
        {},
    ),
    "shrinkage, pooled trees": (simulated(n_trees=2), 2, NAMES[:3], {"prior": "shrinkage"}),
    "joint trees, nuts": (simulated(n_trees=2), 1, IN_STAN, {"trees": "joint", "sampler": "nuts"}),
    "many traits": (simulated(), 2, NAMES[:-1], {"prior": pfa.Independent("triangular")}),
}


@pytest.mark.parametrize("case", CASES)
def test_every_result_follows(case, tmp_path, monkeypatch):
    data, n_factors, names, options = CASES[case]
    if case == "many traits":
        monkeypatch.setattr(conditioning, "MOST_EXACT_STATES", 0)
    terms = terms_named(names, data)
    pfa.fit(data, n_factors, terms=terms, **BRIEF, **options).save(tmp_path / "posterior.nc")
    fit = pfa.read_fit(tmp_path / "posterior.nc", terms=terms)
    if "shrinkage" in case:
        fit = fit.rotate("varimax")
    tables = [fit.summary(), fit.ancestral(), fit.variance_shares(), *fit.term_tables().values()]
    tables.append(fit.impute_individuals() if data.individuals else fit.impute())
    for table in tables:
        assert len(table) and np.isfinite(table["mean"].dropna()).all()
    shares = fit.variance_shares().query("measure in ['explained', 'own', 'noise', 'covariates']")
    np.testing.assert_allclose(shares.groupby("trait")["mean"].sum(), 1)
    assert len(fit.checks())
    found = fit.to_arviz(log_likelihood=True, predictive=True, prior=True, log_prior=True)
    for term in terms:
        for each in term.parameters(data):
            assert each.name in found["prior"] and each.name in found["log_prior"]
    assert all(np.isfinite(x).all() for x in found["log_likelihood"].values())


def test_a_mean_is_not_called_a_covariate(tmp_path):
    fit = pfa.fit(simulated(), 0, terms=[Shift()], **BRIEF)
    fit.write_report(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "from the added means" in page and "the covariates" not in page


def test_tips_with_no_row_are_refused_since_a_term_knows_only_the_taxa():
    truth = pfa.simulate(12, 2, 1, model="mixed", seed=1).data
    table = truth.table.iloc[:9]
    fit = pfa.fit(pfa.load(table, truth.tree), 1, terms=[Shift()], **BRIEF)
    with pytest.raises(pfa.InputError, match="rows of empty cells"):
        fit.impute(unsampled=True)


def test_an_export_has_the_terms_code_and_data(tmp_path):
    pfa.export_stan(simulated(), 1, tmp_path, terms=[Shift()], chains=1, warmup=20, seed=1)
    assert "shift ~ normal(0, 0.8);" in "".join(x.read_text() for x in tmp_path.glob("*.stan"))
    assert "is_shifted" in (tmp_path / "data.json").read_text()

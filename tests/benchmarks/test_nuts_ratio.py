"""NUTS's own ratio to BEAST on the page. The results here are made up."""

from benchmarks import tables
from benchmarks.efficiency import Comparison


def test_each_sampler_has_its_own_ratio_and_a_bound_is_marked():
    pairs = [
        (Comparison("50x10x1", 9e9, "gibbs", 100, 500, None), {"gibbs": 8000, "nuts": 200}),
        (Comparison("50x10x2", 9e9, "nuts", 10, 5, None), {"gibbs": 200, "nuts": 80}),
    ]
    sure, bound = (tables.nuts_row(*pair) for pair in pairs)
    assert (sure["NUTS to BEAST"], sure["Gibbs to BEAST"]) == ("2", "80")
    assert (bound["NUTS to BEAST"], bound["BEAST"]) == ("≥ 8", "≤ 10")
    headline = tables.nuts_headline(pairs)
    assert "**4 times**" in headline and headline.endswith("Gibbs reaches 40 times.")
    assert "(Gibbs in 1 of them)" in tables.headline([found for found, _ in pairs])

"""Fits with made-up draws: quick, and able to be in any state that the report must describe."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import pystanpfa as pfa
from pystanpfa.base.findings import user_finding
from pystanpfa.data import Data, Trait
from pystanpfa.data.tree import Tree
from pystanpfa.fits import Fit
from pystanpfa.inference.draws import RawDraws, latent_indices
from pystanpfa.model import Model
from pystanpfa.report.labels import read_display
from pystanpfa.report.outputs import write_outputs
from pystanpfa.storage.record import Record

LOADINGS = np.array([[1.5, -1.2, 0.9, 0.0, 0.0, 0.3], [0.0, 0.0, 0.3, 0.9, -0.6, 0.0]])
ODD_TAXA = (
    "<script>alert(1)</script>",
    "O'Hara's frog (sp. 2)",
    "=1+1",
    "$\\notacommand$",
    "a[b];c:d,e",
    '"><img src=x>',
)
ODD_TRAITS = ("<b>bold</b>", "$x^{$", "@sum", "-1 & up", "_under", "+{{ 7 * 7 }}")


def _made_up_fit(data, loadings=LOADINGS, *, model=None, settings=None, values=None, **state):
    rng = np.random.default_rng(0)
    model = model or Model(len(loadings))
    shape = (2, 40)
    draws = (loadings + 0.05 * rng.normal(size=(*shape, *loadings.shape))) * model.free_loadings(
        data
    )
    precision = rng.gamma(200, 0.05, (*shape, data.n_traits))
    precision[..., data.discrete] = model.liability_precision
    latent = latent_indices(shape[1], 10)
    liabilities = np.tile(data.measured[data.liability_cells] - 0.5, (2, len(latent), 1))
    sampled = {"loadings": draws, "scale": np.linalg.norm(draws, axis=3), "precision": precision}
    raw = RawDraws(sampled | (values or {}), state.pop("stats", {}), latent, liabilities)
    used = {"seed": 7, "sampler": "gibbs", "sampler_asked": "auto", "engine": "embedded"}
    state = {"rhat": {}, "ess": {}, "converged": True} | state
    return Fit(Record(data=data, model=model, settings=used | (settings or {}), draws=raw, **state))


@pytest.fixture(scope="session")
def made_up_fit():
    """Two chains of 40 draws about these loadings. Other keywords are fields of `Record`."""
    return _made_up_fit


@pytest.fixture(scope="session")
def data():
    return pfa.simulate(14, loadings=LOADINGS, precision=np.full(6, 10.0), missing=0.1, seed=1).data


@pytest.fixture(scope="session")
def fit(data):
    return _made_up_fit(data)


@pytest.fixture(scope="session")
def selection_tables():
    """Three candidates in three folds. The second is best, and the third did not converge."""
    score = np.array([[-30.0, -33, -27], [-20, -24, -19], [-22, -24, -23]])
    scores = pd.DataFrame(
        {
            "n_factors": np.repeat([1, 2, 3], 3),
            "strength": np.nan,
            "fold": [1, 2, 3] * 3,
            "score": score.ravel(),
        }
    )
    table = pd.DataFrame(
        {
            "n_factors": [1, 2, 3],
            "strength": np.nan,
            "mean": score.mean(axis=1),
            "difference": (score - score[1]).mean(axis=1),
            "se": (score - score[1]).std(axis=1, ddof=1) / 3**0.5,
            "mcse": 0.1,
            "converged": [True, True, False],
            "best": [False, True, False],
            "statistic": "clpd",
        }
    )
    return scores, table


@pytest.fixture(scope="session")
def odd_fit(data, selection_tables):
    """Names that are markup, mathematics, Nexus's punctuation or formulas."""
    tree = Tree(data.tree.parent, data.tree.lengths, ODD_TAXA + data.taxa[len(ODD_TAXA) :])
    odd = Data.from_arrays(
        data.measured,
        tree,
        [Trait(name) for name in ODD_TRAITS],
        "none",
        notes=("Left out <i>a column</i>.",),
        annotations={"clade": ("_$a", "<u>b$</u>") * 7},
        source={"traits": "<em>traits</em>.csv", "tree": "my tree.nwk"},
    )
    fit = _made_up_fit(
        odd, findings=(user_finding("Beware of <blink>this</blink>."),), switching=((1, 2),)
    )
    return fit.with_selection(*selection_tables, ["Not <s>clearly</s> best."])


@pytest.fixture(scope="session")
def odd_folder(odd_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    fit = odd_fit.with_settings(display=read_display(odd_fit.data, groups="clade"))
    write_outputs(fit, folder, formats=("pdf", "svg", "png"))
    return folder


class Page(HTMLParser):
    """A page's tags, and the text inside each element that has an id."""

    def __init__(self, html):
        super().__init__()
        self.tags, self._texts, self._open = [], {}, []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag not in ("img", "meta", "link"):
            self._open.append(dict(attrs).get("id"))

    def handle_endtag(self, tag):
        self._open.pop()

    def handle_data(self, text):
        for name in self._open:
            self._texts.setdefault(name, []).append(text)

    def __contains__(self, name):
        return name in self._texts

    def __getitem__(self, name):
        return " ".join("".join(self._texts[name]).split())


@pytest.fixture(scope="session")
def parse():
    return Page

"""What each vignette's sentences and tables say, beside what its code gave.

Each function takes the `Page` and the variables that the page's code left. A factor's sign is a
convention, so it is taken from a trait or a group that the page describes.
"""

import numpy as np
import pandas as pd
from claims import CITED, Estimates, Range, exactly, near

import pystanpfa as pfa
from benchmarks.rotations import cosines, phylogenetic_pca
from pystanpfa.cli import main


def aquilegia(page, run):
    fit, of = run.fit, Estimates(run.fit)
    page.cites("with scores of #, #, #, # and #.")
    xml = run.files.instructions
    main(["run", str(xml), "--factors", "1,2", "--draws", "10", "--no-report", "--out", "xml"])
    theirs = pd.read_csv("xml/selection_summary.csv").iloc[1]
    ours = pfa.select(run.data, [2], seed=1).table.iloc[0]
    page.says(
        "scores two factors at #, whereas that precision with the seed above gives #.",
        *(near(row["mean"], np.sqrt(2) * row["mcse"]) for row in (theirs, ours)),
    )
    page.says("#% of the heritable variance (#% to #%)", *of.percent(_shares(fit, "heritable")[0]))
    for k in (1, 2):
        scale = fit.summary().loc[f"scale[{k}]"]
        words = f"| Scale of factor {k} (sd) | # (#) | # (#) |"
        page.says(words, of.mean(scale), of.sd(scale), CITED, CITED)
    loadings = fit.loadings("factor").set_index(["factor", "trait"])
    columns = {"blade length": "BL_L", "spur length": "LOG_SP_L"}
    signs = {k: np.sign(loadings["mean"][k, x]) for k, x in ((1, "BL_L"), (2, "LOG_SP_L"))}
    for k, names in (
        (1, ["hawk moth", "hummingbird", "anthocyanins", "blade length"]),
        (2, ["bumblebee", "spur length"]),
    ):
        for name in names:
            loading = of.mean(loadings.loc[k, columns.get(name, name)], signs[k])
            page.says(f"| Factor {k}: {name} | # | # |", loading, CITED)
    comparable = run.comparable.set_index(["factor", "trait"])
    page.says(
        "loads # on factor 1, and blade length #.",
        *(of.mean(comparable.loc[1, x], signs[1]) for x in ("hawk moth", "BL_L")),
    )


def yeast(page, run):
    fit, of = run.fit, Estimates(run.fit)
    page.says("These # strains", *exactly(run.data.n_taxa))
    page.says("Their # traits", *exactly(run.data.n_traits))
    page.cites("BEAST gives means of #, # and #, with sds of #, # and #.")
    least = run.plain.rotate("varimax").identification()["agreement"].min()
    page.says("rises from #, # and # to above #", *_agreement(run.plain), Range(0, least))
    page.says("each scale below # of", *exactly(run.prior.spacing))
    page.says("the limit of #,", *exactly(run.prior.spacing))
    page.cites("Heritable variance (95%)")
    for k, share in enumerate(_shares(fit, "heritable"), 1):
        scale = of.mean(fit.summary().loc[f"scale[{k}]"])
        page.says(f"| {k} | # | #% (#% to #%) |", scale, *of.percent(share))
    page.says("# log units below the best", _at_peak(fit.modes["below_best"][1]))
    page.says(
        "factor 4 has #% of", Estimates(run.other).mean(_shares(run.other, "heritable")[3], 100)
    )
    first = run.factors.query("factor == 1")
    # A group's mean has at most the mean of its strains' sds.
    uses = first.groupby(first["taxon"].map(run.groups))[["mean", "sd"]].mean()
    sign = np.sign(uses["mean"]["wine"] - uses["mean"]["beer"])
    page.says(
        "Beer strains average # on it, wine strains # and wild ones #.",
        *(of.mean(uses.loc[use], sign) for use in ("beer", "wine", "wild")),
    )


def mammals(page, run):
    data, fit, of = run.data, run.fit, Estimates(run.fit)
    page.says("has # species and # logged traits", *exactly(data.n_taxa, data.n_traits))
    size, pace = map(of.percent, _shares(fit, "heritable")[:2])
    page.says(
        "#% of the heritable variance (#% to #%), against #% for size (#% to #%)", *pace, *size
    )
    page.cites("The paper reports shares of #, #, #, # and #%")
    for k, mode in fit.modes.head(3).iterrows():
        found = [mode["below_best"], *(100 * mode.filter(like="rate_share"))]
        page.says(f"| {k + 1} | # | #, #, #, #, # |", *map(_at_peak, found))
    for name, sampled in (("Third", run.local), ("Best", fit)):
        there = Estimates(sampled)
        for words, measure in (("rate", "rate"), ("heritable variance", "heritable")):
            shares = [there.mean(row, 100) for row in _shares(sampled, measure)]
            page.says(f"| {name} mode: {words} | # | # | # | # | # |", *shares)
    page.says("all # missing cells", *exactly(len(run.imputed)))
    birth = (
        fit.impute()
        .set_index(["taxon", "trait"])
        .loc["Okapia_johnstoni"]
        .filter(like="AgeatFirstBirth", axis=0)
    )
    mass = run.ancestor.set_index("name").filter(like="AdultBodyMass", axis=0)
    for words, table in (("about # days (# to #)", birth), ("about # g (# to #)", mass)):
        page.says(words, *(x.exp() for x in of.mixture(table.iloc[0])))


def turtles(page, run):
    data, fit, of = run.data, run.fit, Estimates(run.fit)
    page.says("these # skulls has # landmarks", *exactly(data.n_taxa, data.n_traits / 3))
    page.says("makes # traits, # times", *exactly(data.n_traits, data.n_traits / data.n_taxa))
    page.cites("Heritable variance (95%)")
    for k, share in enumerate(_shares(fit, "heritable"), 1):
        page.says(f"| {k} | #% (#% to #%) |", *of.percent(share))
    clades = pd.read_csv(run.files.groups, index_col="taxon")["clade"]
    third = fit.factors().query("factor == 3").set_index("taxon")
    at_sea = third.groupby(clades)[["mean", "sd"]].mean().loc["Chelonioidea"]
    page.says("Factor 3 averages #", of.mean(at_sea, -np.sign(at_sea["mean"])))

    ten, of_ten, row = run.ten, Estimates(run.ten), "| # | # | # | # | # |"
    most = ten.rotate("svd").identification()["agreement"].max()
    page.says("an agreement above #", Range(most, 1))
    page.says(f"between draws {row}", *_agreement(ten)[:5])
    shares = [of_ten.mean(share, 100) for share in _shares(ten, "total")[:5]]
    page.says(f"all variance {row.replace('#', '#%')}", *shares)
    axes = phylogenetic_pca(data)[:3]

    def to_axes(draws):
        return np.abs(np.diag(cosines(draws[:, :3].mean(axis=0), axes)))

    errors = of_ten.errors(to_axes)
    page.says("cosines of #, # and #", *map(near, to_axes(_draws(ten)), errors))

    median = np.median(data.values.var(axis=0))
    page.says("has a variance of #.", *exactly(median))
    page.says("much under # either", *exactly(2 / data.n_taxa))

    def best_matches(before, after):
        return np.abs(np.corrcoef(before, after)[:3, 3:]).max(axis=1)

    errors = np.hypot(
        of.errors(lambda draws: best_matches(draws.mean(axis=0), run.after)),
        Estimates(run.free).errors(lambda draws: best_matches(run.before, draws.mean(axis=0))),
    )
    first, *others = map(near, best_matches(run.before, run.after), errors)
    page.says("correlate at #.", first)
    page.says("factor 2 is #, and that of factor 3 is #.", *others)


def snakes(page, run):
    data = run.data
    page.says("took # measurements", *exactly(data.n_traits))
    page.says("leaves # specimens of the # species", *exactly(len(data.row_taxon), data.n_taxa))
    page.cites("an effect of -0.1 means about 10% smaller")
    male = run.effects.query("trait == 'SVL' and covariate.str.startswith('sex')").iloc[0]
    low, high = Estimates(run.fit).mean(male).exp()
    page.says("Males are about #% shorter", Range(100 * (1 - high), 100 * (1 - low)))


def landmarks(page, run):
    data, fit, of = run.data, run.fit, Estimates(run.fit)
    page.says("averaged to # species", *exactly(data.n_taxa))
    page.says("# points, which make # traits", *exactly(data.n_traits / 2, data.n_traits))
    size = of.percent(fit.covariate_shares().iloc[0])
    page.says("#% of the variance in shape (95% interval: #% to #%)", *size)
    shares = [of.mean(share, 100) for share in _shares(fit, "total")]
    page.says("factors add #%, #% and #%", *shares)


def extending(page, run):
    page.says("a faster rate is #.", Estimates(run.fit).mean(run.fit.summary().loc["is_faster"]))


def cmdstanpy(page, run):
    page.says("of the # taxa have a k above 0.7", *exactly(run.data.n_taxa))


def _shares(fit, measure):
    table = fit.variance_shares()
    return [row for _, row in table[table["measure"] == measure].iterrows()]


def _at_peak(value):
    """The pilot stops near each peak, and not on it."""
    return Range(value - 0.1, value + 0.1)


def _draws(fit):
    return np.concatenate(fit.draws["posterior"]["loadings"].values)


def _agreement(fit):
    def squared_length_of_mean(draws):
        directions = draws / np.linalg.norm(draws, axis=2, keepdims=True)
        return (directions.mean(axis=0) ** 2).sum(axis=1)

    errors = Estimates(fit).errors(squared_length_of_mean)
    return list(map(near, fit.identification()["agreement"], errors))

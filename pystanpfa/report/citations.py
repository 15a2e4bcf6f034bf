"""The works that a methods paragraph may cite."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Citation:
    short: str
    full: str
    doi: str = ""


CITATIONS = {
    "stan": Citation(
        "Carpenter et al. 2017",
        "Carpenter B, Gelman A, Hoffman MD, Lee D, Goodrich B, Betancourt M, Brubaker M, Guo J, "
        "Li P, Riddell A (2017). Stan: a probabilistic programming language. "
        "Journal of Statistical Software 76(1): 1-32.",
        "10.18637/jss.v076.i01",
    ),
    "clock": Citation(
        "Drummond et al. 2006",
        "Drummond AJ, Ho SYW, Phillips MJ, Rambaut A (2006). Relaxed phylogenetics and dating "
        "with confidence. PLoS Biology 4(5): e88.",
        "10.1371/journal.pbio.0040088",
    ),
    "ou": Citation(
        "Hansen 1997",
        "Hansen TF (1997). Stabilizing selection and the comparative analysis of adaptation. "
        "Evolution 51(5): 1341-1351.",
        "10.1111/j.1558-5646.1997.tb01457.x",
    ),
    "eb": Citation(
        "Harmon et al. 2010",
        "Harmon LJ et al. (2010). Early bursts of body size and shape evolution are rare in "
        "comparative data. Evolution 64(8): 2385-2396.",
        "10.1111/j.1558-5646.2010.01025.x",
    ),
    "hky": Citation(
        "Hasegawa et al. 1985",
        "Hasegawa M, Kishino H, Yano T (1985). Dating of the human-ape splitting by a molecular "
        "clock of mitochondrial DNA. Journal of Molecular Evolution 22(2): 160-174.",
        "10.1007/BF02101694",
    ),
    "method": Citation(
        "Hassler et al. 2022",
        "Hassler GW, Gallone B, Aristide L, Allen WL, Tolkoff MR, Holbrook AJ, Baele G, Lemey P, "
        "Suchard MA (2022). Principled, practical, flexible, fast: a new approach to phylogenetic "
        "factor analysis. Methods in Ecology and Evolution 13(10): 2181-2197.",
        "10.1111/2041-210X.13920",
    ),
    "nuts": Citation(
        "Hoffman and Gelman 2014",
        "Hoffman MD, Gelman A (2014). The No-U-Turn sampler: adaptively setting path lengths in "
        "Hamiltonian Monte Carlo. Journal of Machine Learning Research 15: 1593-1623.",
    ),
    "shared_noise": Citation(
        "Housworth et al. 2004",
        "Housworth EA, Martins EP, Lynch M (2004). The phylogenetic mixed model. "
        "American Naturalist 163(1): 84-96.",
        "10.1086/380570",
    ),
    "varimax": Citation(
        "Kaiser 1958",
        "Kaiser HF (1958). The varimax criterion for analytic rotation in factor analysis. "
        "Psychometrika 23(3): 187-200.",
        "10.1007/BF02289233",
    ),
    "branch_rates": Citation(
        "Lemey et al. 2010",
        "Lemey P, Rambaut A, Welch JJ, Suchard MA (2010). Phylogeography takes a relaxed random "
        "walk in continuous space and time. Molecular Biology and Evolution 27(8): 1877-1885.",
        "10.1093/molbev/msq067",
    ),
    "moves": Citation(
        "Liu and Sabatti 2000",
        "Liu JS, Sabatti C (2000). Generalised Gibbs sampler and multigrid Monte Carlo for "
        "Bayesian computation. Biometrika 87(2): 353-369.",
        "10.1093/biomet/87.2.353",
    ),
    "mixed": Citation(
        "Lynch 1991",
        "Lynch M (1991). Methods for the analysis of comparative data in evolutionary biology. "
        "Evolution 45(5): 1065-1080.",
        "10.1111/j.1558-5646.1991.tb04375.x",
    ),
    "clade_rates": Citation(
        "Martin et al. 2023",
        "Martin BS, Bradburd GS, Harmon LJ, Weber MG (2023). Modeling the evolution of rates of "
        "continuous trait evolution. Systematic Biology 72(3): 590-605.",
        "10.1093/sysbio/syac068",
    ),
    "lambda": Citation(
        "Pagel 1999",
        "Pagel M (1999). Inferring the historical patterns of biological evolution. "
        "Nature 401: 877-884.",
        "10.1038/44766",
    ),
    "gtr": Citation(
        "Tavaré 1986",
        "Tavaré S (1986). Some probabilistic and statistical problems in the analysis of DNA "
        "sequences. Lectures on Mathematics in the Life Sciences 17: 57-86.",
    ),
    "model": Citation(
        "Tolkoff et al. 2018",
        "Tolkoff MR, Alfaro ME, Baele G, Lemey P, Suchard MA (2018). Phylogenetic factor "
        "analysis. Systematic Biology 67(3): 384-399.",
        "10.1093/sysbio/syx066",
    ),
    "diagnostics": Citation(
        "Vehtari et al. 2021",
        "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, "
        "folding, and localization: an improved R-hat for assessing convergence of MCMC. "
        "Bayesian Analysis 16(2): 667-718.",
        "10.1214/20-BA1221",
    ),
    "gamma": Citation(
        "Yang 1994",
        "Yang Z (1994). Maximum likelihood phylogenetic estimation from DNA sequences with "
        "variable rates over sites: approximate methods. Journal of Molecular Evolution 39(3): "
        "306-314.",
        "10.1007/BF00160154",
    ),
    "interweaving": Citation(
        "Yu and Meng 2011",
        "Yu Y, Meng X-L (2011). To center or not to center: that is not the question. An "
        "ancillarity-sufficiency interweaving strategy (ASIS) for boosting MCMC efficiency. "
        "Journal of Computational and Graphical Statistics 20(3): 531-570.",
        "10.1198/jcgs.2011.203main",
    ),
}


def cite(*keys: str) -> str:
    return "; ".join(CITATIONS[key].short for key in keys)


def cited_in(text: str) -> list[Citation]:
    """The works that a text cites, in the order of their first authors."""
    return [citation for citation in CITATIONS.values() if citation.short in text]

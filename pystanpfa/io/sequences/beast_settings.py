"""What an XML file for BEAST asks for, in our options where they can say it, and else in words."""

import math
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from ...errors import InputError, listed
from ...model.terms.trees.phylogeny import (
    LOG_BIRTH_RATE,
    LOG_KAPPA,
    MEAN_CLOCK_SD,
    MEAN_GAMMA_SHAPE,
    Phylogeny,
)
from ...options import PHYLOGENY, by_name, flag_of

_SUBSTITUTIONS = {"hkymodel": "hky", "gtrmodel": "gtr"}
_TREE_PRIORS = {"constantsize": "coalescent", "yulemodel": "yule"}
_SKYLINES = ("skyline", "skygrid", "skyride", "variabledemographic")
_OF_SEQUENCES = ("treeLikelihood", "treeDataLikelihood", "ancestralTreeLikelihood")
_CLOCK_RATES = ("strictClockBranchRates/rate", "discretizedBranchRates/distribution/*/mean")
_POPULATION = "the population size"
_FLAT = [("dirichletPrior", {"alpha": 1.0}), ("uniformPrior", {"lower": 0.0, "upper": 1.0})]


def _lognormal(moments: tuple[float, float]) -> list[tuple[str, dict[str, float]]]:
    spellings = (("mu", "sigma"), ("mean", "stdev"))
    return [("logNormalPrior", dict(zip(names, moments, strict=True))) for names in spellings]


# Each of our parameters: the element that holds it, and the ways in which BEAUti writes our prior.
_PARAMETERS: dict[str, tuple[str, list[tuple[str, dict[str, float]]]]] = {
    "kappa": ("kappa", _lognormal(LOG_KAPPA)),
    "the exchange rates": ("gtrModel/rates", _FLAT),
    "the bases' frequencies": ("frequencyModel/frequencies", _FLAT),
    "the gamma shape": ("gammaShape", [("exponentialPrior", {"mean": MEAN_GAMMA_SHAPE})]),
    "the clock's sd": (
        "discretizedBranchRates/distribution/*/stdev",
        [("exponentialPrior", {"mean": MEAN_CLOCK_SD})],
    ),
    "the birth rate": ("yuleModel/birthRate", _lognormal(LOG_BIRTH_RATE)),
    _POPULATION: ("constantSize/populationSize", [("oneOnXPrior", {})]),
}
_IN_WORDS = {
    "substitution": "the GTR model",
    "gamma_categories": "{} gamma categories",
    "clock": "a strict clock",
    "tree_prior": "a Yule prior",
    "clade": "a forced clade",
    "population_size": "a fixed population size",
}


def advice(name: str, value: Any) -> str:
    """How a note ends whose setting this option would follow."""
    text = f'"{value}"' if name == "clade" else value
    return f"To follow it, add {flag_of(name)} {text}."


class BeastSettings:
    """Reads the model of a file for BEAST 1 or BEAST X.

    Attributes:
        options: The settings that our options can express, where they are not our defaults.
    """

    def __init__(self, root: Element) -> None:
        self._root = root
        self._by_id = {x.get("id"): x for x in root.iter() if x.get("id")}
        self._moved = {x.get("idref") for x in root.iterfind("operators//parameter")}
        self._others: list[str] = []
        self._is_beast_2 = root.get("version", "").startswith("2")
        found = {} if self._is_beast_2 else self._read_options()
        usual = by_name(PHYLOGENY)
        self.options = {k: v for k, v in found.items() if v and v != usual[k].default}

    def notes(self, has_codes: bool) -> list[str]:
        """What differs here, each worded to follow the file's name."""
        if self._is_beast_2:
            return ["is for BEAST 2. Only its sequences are read, and none of its settings."]
        notes = [
            f"has {_in_words(name, value)}, which is not the default here. {advice(name, value)}"
            for name, values in self.options.items()
            for value in (values if isinstance(values, list) else [values])
        ]
        return [*notes, *self._others, *self._on_data(has_codes), *self._on_priors()]

    def _read_options(self) -> dict[str, Any]:
        models = [x.tag for x in self._all("substitutionModel/*")]
        priors = [x.tag for x in self._all("coalescentLikelihood/model/*")]
        priors += [x.tag for x in self._all("speciationLikelihood/model/*")]
        priors += [x.tag for x in self._root if any(word in x.tag.lower() for word in _SKYLINES)]
        clocks = {"strictclockbranchrates": "strict", "lognormaldistributionmodel": "lognormal"}
        options: dict[str, Any] = {
            "substitution": self._one("substitution model", models, _SUBSTITUTIONS),
            "gamma_categories": self._categories(),
            "clock": self._one("clock", list(self._clocks()), clocks),
            "tree_prior": self._one("tree prior", priors, _TREE_PRIORS),
            "clade": list(dict.fromkeys(self._clades())),
        }
        sizes = self._all("constantSize/populationSize/parameter")
        # The size is in the file's units of time, which are ours only under a rate of 1.
        if options["tree_prior"] == "coalescent" and sizes and not self._has_own_times():
            size = _number(sizes[0].get("value"))
            if self._is_fixed(sizes[0]) and 0 < size < math.inf:
                options["population_size"] = size
        return options

    def _one(self, what: str, tags: list[str], known: dict[str, str]) -> str | None:
        """Our name for the one kind of element that the file has, if we have that kind."""
        kinds = list(dict.fromkeys(tags))
        if len(kinds) == 1 and kinds[0].lower() in known:
            return known[kinds[0].lower()]
        if kinds:
            named = " with ".join(f"<{kind}>" for kind in kinds)
            self._others.append(f"has the {what} {named}, which is not followed.")
        return None

    def _categories(self) -> int | None:
        counts = [_number(x.get("gammaCategories")) for x in self._all("gammaShape")]
        if not counts:
            return 1 if self._all("siteModel") else None
        try:
            return Phylogeny(gamma_categories=int(counts[0])).gamma_categories
        except (InputError, ValueError, OverflowError):
            self._others.append(f"has {counts[0]:g} gamma categories, which is not followed.")
            return None

    def _clocks(self) -> Iterator[str]:
        for element in self._root:
            if element.tag.endswith(("BranchRates", "ClockModel")):
                law = element.find("distribution/*")
                yield element.tag if law is None else law.tag

    def _clades(self) -> Iterator[str]:
        for used in self._all("booleanLikelihood/monophylyStatistic"):
            statistic = self._resolved(used)
            if statistic.get("inverse") == "true":
                self._others.append("forbids a clade, which is not followed.")
                continue
            sets = map(self._resolved, statistic.iterfind("mrca/taxa"))
            names = [x.get("idref") or x.get("id") for taxa in sets for x in taxa.iter("taxon")]
            if len(names) > 1:
                yield ",".join(filter(None, names))

    def _on_data(self, has_codes: bool) -> Iterator[str]:
        if len({_number(x.get("value")) for x in self._all("taxon/date")}) > 1:
            yield "Warning: has tip dates, which are not followed. All tips are of the present."
        if self._has_own_times():
            yield "has a clock rate of its own. Times here are in substitutions per site."
        cuts = {
            (x.get("from", "1"), x.get("to"), x.get("every", "1"))
            for x in self._all("patterns")
            if "idref" not in x.attrib
        }
        if cuts - {("1", None, "1")}:
            yield "divides or selects the sites. Here all are used, under one model."
        if len(self._root.findall("treeModel")) > 1:
            yield "has several trees. Here all sites share one."
        if self._all("proportionInvariant"):
            yield "has a share of invariant sites, which is not followed."
        if has_codes and self._all("*[@useAmbiguities='false']"):
            yield "takes codes such as R for unknown bases. Here each means only its own bases."
        if self._all("newick"):
            yield "has a starting tree, which is not read. To start from it, give it as the tree."
        if more := {x.tag for x in self._all("mcmc//likelihood/*")}.difference(_OF_SEQUENCES):
            yield f"has other data in its likelihood, which are left out: {listed(sorted(more))}."
        if self._all("mcmc[@chainLength]"):
            yield "sets the chain's length and moves. Here the chains run until they converge."

    def _on_priors(self) -> Iterator[str]:
        ours: dict[str | None, str] = {}
        for name, (path, _) in _PARAMETERS.items():
            parameters = self._all(f"{path}/parameter")
            ours |= {x.get("id"): name for x in parameters}
            # A population size can be fixed here too, and may serve only to draw a starting tree.
            if name != _POPULATION and any(map(self._is_fixed, parameters)):
                yield f"fixes {name}, which the chains here infer."
        for prior in self._all("mcmc//prior/*"):
            target = prior.find(".//*[@idref]")
            if not prior.tag.endswith("Prior") or target is None:
                continue
            if (own := ours.get(target.get("idref"))) is None:
                yield f'has a <{prior.tag}> on "{target.get("idref")}", which is not followed.'
            elif not any(_is_prior(prior, *usual) for usual in _PARAMETERS[own][1]):
                yield f"has a prior of its own on {own}. BEAST's default prior is used."

    def _has_own_times(self) -> bool:
        rates = [x for path in _CLOCK_RATES for x in self._all(f"{path}/parameter")]
        return any(x.get("id") in self._moved or _number(x.get("value", "1")) != 1 for x in rates)

    def _is_fixed(self, parameter: Element) -> bool:
        return bool(self._moved) and self._resolved(parameter).get("id", "") not in self._moved

    def _resolved(self, element: Element) -> Element:
        return self._by_id.get(element.get("idref"), element)

    def _all(self, path: str) -> list[Element]:
        return self._root.findall(f".//{path}")


def _in_words(name: str, value: Any) -> str:
    is_flat = (name, value) == ("gamma_categories", 1)
    return "one rate for all sites" if is_flat else _IN_WORDS[name].format(value)


def _is_prior(prior: Element, tag: str, settings: dict[str, float]) -> bool:
    wanted = {"offset": 0.0} | settings
    given = {"offset": "0"} | prior.attrib
    return (
        prior.tag == tag
        and prior.get("meanInRealSpace") != "true"
        and all(math.isclose(_number(given.get(k)), x, rel_tol=1e-3) for k, x in wanted.items())
    )


def _number(text: str | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return math.nan

"""Reading the XML instructions of PhylogeneticFactorAnalysis.jl as the keys of a config file.

What the file leaves out takes that package's default, so that the file means the same in both.
"""

import re
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from ...errors import InputError, listed
from ..sequences.beast_settings import BeastSettings
from ..sequences.beast_xml import beast_root
from ..tables.table import read_table
from ..text.decoding import Source, read_text
from ..text.xml_text import parse_xml

_ROOT = "phylogeneticFactorAnalysis"
_PRIORS = ("iidPrior", "orthogonalShrinkagePrior")
_CHILDREN = {
    _ROOT: ("data", *_PRIORS, "modelSelection", "mcmcOptions", "plotting"),
    "modelSelection": ("nFactors", "shrinkageStrength", "mcmcOptions"),
}
_ATTRIBUTES = {
    _ROOT: (
        *("name", "directory", "partitionSeed", "mcmcSeed", "standardizeTraits", "overwrite"),
        *("postprocessing", "forceModelSelection", "sequenceXML"),
    ),
    "data": ("traits", "tree", "discreteIndices"),
    "iidPrior": ("constraint",),
    # The paper's own files have "spacing" and "labels", the names of an earlier version.
    "orthogonalShrinkagePrior": ("forceDescendingScales", "scaleSpacing", "spacing"),
    "plotting": ("traitLabels", "labels", "taxonClassification", "burnin"),
    "modelSelection": ("repeats", "selectionStatistic", "burnin"),
    "mcmcOptions": ("chainLength", "subsamplingFrequency"),
}
_CONSTRAINTS = {"orthogonal": "orthogonal", "upperTriangular": "triangular", "hybrid": "hybrid"}
_ROTATIONS = ("svd", "procrustes", "permutation")
_TRUTH = {"true": True, "1": True, "false": False, "0": False}
_DEFAULT_REPEATS = 10


def read_julia_xml(path: Path, text: str) -> tuple[dict[str, Any], list[str]]:
    """The config values that this XML stands for, and notes on what happens differently here."""
    reader = _XmlReader(path, _parsed(path, text))
    values = reader.values()
    return {key: value for key, value in values.items() if value is not None}, reader.notes


def _parsed(path: Path, text: str) -> Element:
    root = parse_xml(path, text)
    if root.tag != _ROOT:
        raise InputError(
            f"{path} begins with <{root.tag}>, not <{_ROOT}>. Give the instructions for "
            "PhylogeneticFactorAnalysis.jl, not the file that it writes for BEAST."
        )
    return root


class _XmlReader:
    def __init__(self, path: Path, root: Element) -> None:
        self._path = path
        self._root = root
        self._directory = Path(root.get("directory", ""))
        self.notes: list[str] = []

    def values(self) -> dict[str, Any]:
        root = self._root
        self._check_names(root)
        data = self._child(root, "data")
        traits = self._file(self._required(data, "traits"))
        seed = self._attribute(root, "mcmcSeed", int, "a whole number")
        fold_seed = self._attribute(root, "partitionSeed", int, "a whole number")
        values = {
            "traits": traits,
            "tree": self._file(self._required(data, "tree")),
            "out": self._directory / (root.get("name") or traits.stem),
            "standardize": "each" if self._switch(root, "standardizeTraits") else "none",
            "seed": fold_seed if seed is None else seed,
            "fold_seed": None if seed in (None, fold_seed) else fold_seed,
            "rotate": self._rotation(),
        }
        values |= (
            self._discrete(data, traits) | self._prior() | self._plotting() | self._sequences()
        )
        values |= self._selection(shrinkage=values["prior"] == "shrinkage")
        self._note_what_differs()
        return values

    def _rotation(self) -> str | None:
        how = self._root.get("postprocessing", "svd").strip().lower()
        if how not in _ROTATIONS:
            given = self._root.get("postprocessing")
            raise self._error(f'postprocessing is "{given}". Give one of {listed(_ROTATIONS)}.')
        return None if how == "svd" else how

    def _discrete(self, data: Element, traits: Path) -> dict[str, Any]:
        indices = self._parsed_numbers(data.get("discreteIndices", ""), int, "discreteIndices")
        if not indices:
            return {}
        table = read_table(traits)
        if table.header[0].lower() != "taxon":
            raise self._error(
                f"discreteIndices count the traits after the column of taxa, but the first column "
                f'of {traits.name} is "{table.header[0]}". Put "taxon" first.'
            )
        kinds: dict[str, list[str]] = {"binary": [], "ordinal": []}
        for index in dict.fromkeys(indices):
            if not 1 <= index < len(table.header):
                raise self._error(
                    f"discreteIndices has {index}, but {traits.name} has "
                    f"{len(table.header) - 1} traits. Count them from 1, after the taxa."
                )
            numbers = {float(x) for x in table.columns[index] if re.fullmatch(r"-?\d+(\.\d*)?", x)}
            kinds["ordinal" if len(numbers) > 2 else "binary"].append(table.header[index])
        for kind, names in kinds.items():
            if names:
                self._note(f"by discreteIndices, these traits are {kind}: {listed(names, 10)}.")
        return kinds

    def _prior(self) -> dict[str, Any]:
        priors = [child for child in self._root if child.tag in _PRIORS]
        if len(priors) != 1:
            raise self._error(
                f"there are {len(priors)} priors. Give one: <{_PRIORS[0]}> or <{_PRIORS[1]}>."
            )
        prior = priors[0]
        if prior.tag == "iidPrior":
            constraint = self._required(prior, "constraint")
            for theirs, ours in _CONSTRAINTS.items():
                if theirs.lower() == constraint.strip().lower():
                    return {"prior": "independent", "constraint": ours}
            raise self._error(f'the constraint is "{constraint}". Give {listed(_CONSTRAINTS)}.')
        name = "scaleSpacing" if "scaleSpacing" in prior.attrib else "spacing"
        spacing = self._attribute(prior, name, float, "a number")
        if self._switch(prior, "forceDescendingScales"):
            return {"prior": "shrinkage", "spacing": spacing}
        if spacing is not None:
            self._note(f'{name} has no effect without forceDescendingScales="true".')
        return {"prior": "shrinkage", "no_ordering": True}

    def _selection(self, *, shrinkage: bool) -> dict[str, Any]:
        selection = self._child(self._root, "modelSelection")
        repeats = self._attribute(selection, "repeats", int, "a whole number")
        factors = self._number_list(selection, "nFactors", int)
        statistics = selection.get("selectionStatistic", "").upper().split() or ["CLPD"]
        if not set(statistics) <= {"CLPD", "MSE"}:
            raise self._error(f"selectionStatistic is {listed(statistics)}. Give CLPD or MSE.")
        if len(set(statistics)) > 1:
            self._note(
                f"one statistic chooses the model here: the first, {statistics[0]}. For the "
                f"other, run again with --statistic {statistics[-1].lower()} and another --out."
            )
        values = {
            "factors": factors,
            "folds": _DEFAULT_REPEATS if repeats is None else repeats,
            "statistic": statistics[0].lower(),
        }
        if not shrinkage:
            if selection.find("shrinkageStrength") is not None:
                self._note("<shrinkageStrength> has no effect under <iidPrior>.")
            return values
        strengths = self._number_list(selection, "shrinkageStrength", float)
        if len(factors) not in (1, len(strengths)):
            raise self._error(
                f"<nFactors> has {len(factors)} values and <shrinkageStrength> {len(strengths)}. "
                "Give one number of factors, or one for each strength."
            )
        return values | {"strength": strengths, "paired": len(set(factors)) > 1}

    def _plotting(self) -> dict[str, Any]:
        plotting = self._root.find("plotting")
        given = {} if plotting is None else plotting.attrib
        names = {
            "labels": given.get("traitLabels") or given.get("labels"),
            "groups": given.get("taxonClassification"),
        }
        return {key: str(self._file(name).absolute()) for key, name in names.items() if name}

    def _sequences(self) -> dict[str, Any]:
        """The file of the sequences, and its model. `load` notes what cannot be followed."""
        if not (name := self._root.get("sequenceXML")):
            return {}
        try:
            path = self._file(name)
        except InputError:
            # The first release ran without this file, so its absence must not stop a run.
            self.notes.append(
                f'Warning: {self._path.name}: the sequences in "{name}" were not found beside it '
                "or in the current folder, so the tree is taken as given. To infer it, correct the "
                "path or add --sequences."
            )
            return {}
        root = beast_root(Source(str(path), read_text(path)[0]))
        return {"sequences": path} | BeastSettings(root).options

    def _note_what_differs(self) -> None:
        root = self._root
        if any(item.tag == "mcmcOptions" or "burnin" in item.attrib for item in root.iter()):
            self._note(
                "BEAST's chain lengths, subsampling and burn-in do not apply. Each fit is warmed "
                "up, then sampled until it converges; --draws fixes the length."
            )
        if self._switch(root, "overwrite"):
            self._note(
                'overwrite="true" deletes nothing here. The same command resumes a run, and '
                "--overwrite starts it afresh."
            )

    def _check_names(self, element: Element) -> None:
        """Note unknown attributes and elements. The Julia package ignores them silently."""
        attributes = _ATTRIBUTES.get(element.tag, ())
        children = _CHILDREN.get(element.tag, ())
        for name in element.attrib:
            if name not in attributes:
                self._note(f"{name} in <{element.tag}> is ignored.{_hint(name, attributes)}")
        for child in element:
            if child.tag not in children:
                self._note(
                    f"<{child.tag}> in <{element.tag}> is ignored.{_hint(child.tag, children)}"
                )
            elif child is not element.find(child.tag):
                raise self._error(f"<{element.tag}> has <{child.tag}> twice. Keep one.")
            else:
                self._check_names(child)

    def _file(self, name: str) -> Path:
        portable = name.replace("\\", "/")
        places = [folder / portable for folder in (self._path.parent, self._directory, Path())]
        for place in places:
            if place.is_file():
                return place
        raise self._error(
            f'there is no file "{name}" beside it or in the current folder. Correct the path.'
        )

    def _child(self, element: Element, tag: str) -> Element:
        if (child := element.find(tag)) is None:
            raise self._error(f"<{element.tag}> has no <{tag}>. Add it.")
        return child

    def _required(self, element: Element, name: str) -> str:
        if not (value := element.get(name)):
            raise self._error(f'<{element.tag}> has no {name}. Add {name}="...".')
        return value

    def _attribute(
        self, element: Element, name: str, convert: Callable[[str], Any], wanted: str
    ) -> Any:
        if (text := element.get(name)) is None:
            return None
        try:
            return convert(text.strip())
        except (ValueError, KeyError):
            raise self._error(f'{name} in <{element.tag}> is "{text}". Give {wanted}.') from None

    def _switch(self, element: Element, name: str) -> bool:
        return bool(self._attribute(element, name, lambda x: _TRUTH[x.lower()], "true or false"))

    def _number_list(self, element: Element, tag: str, kind: type) -> list[str]:
        numbers = self._parsed_numbers(self._child(element, tag).text or "", kind, f"<{tag}>")
        if not numbers:
            raise self._error(f"<{tag}> is empty. Give at least one number.")
        return [str(number) for number in numbers]

    def _parsed_numbers(self, text: str, kind: type, where: str) -> list[Any]:
        try:
            return [kind(word) for word in text.split()]
        except ValueError:
            wanted = "whole numbers" if kind is int else "numbers"
            raise self._error(
                f'{where} is "{text.strip()}". Give {wanted} with spaces between them.'
            ) from None

    def _note(self, text: str) -> None:
        self.notes.append(f"{self._path.name}: {text}")

    def _error(self, text: str) -> InputError:
        return InputError(f"{self._path}: {text}")


def _hint(name: str, valid: tuple[str, ...]) -> str:
    near = get_close_matches(name, valid, n=1)
    return f" Did you mean {near[0]}?" if near else ""

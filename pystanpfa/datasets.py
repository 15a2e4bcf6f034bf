"""The public data of the vignettes, fetched on first use from their authors' repositories.

Set PYSTANPFA_DATA to a folder with one subfolder per data set to read them from there instead.
"""

import csv
import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from platformdirs import user_cache_path

from .base.arrays import Floats
from .base.files import atomic_path
from .data import Data
from .errors import InputError, unknown_name
from .io import loader
from .io.landmarks.superimposition import superimpose

__all__ = ["NAMES", "Dataset", "fetch", "load"]

_HOST = "https://raw.githubusercontent.com"
_PAPER = "suchard-group/PhylogeneticFactorAnalysis/10459a611da26633f1a87ad9717165f14f9982d1"
_TURTLES = "G-Hermanson/Turtle-cranial-ecomorphology/a725b2c4466a1d120b0cfb2bc544bad0569033b4"
_SNAKES = "nhcooper123/NATRICINE-ecomorph/54e67f4a112cc6a7f84945354d3ef870a53ada3e/data"
_SNAKES_CREDIT = (
    "Natricine snakes: Deepak, Gower and Cooper 2022 (nhcooper123/NATRICINE-ecomorph, MIT)."
)
_PREPARED = "Prepared by Hassler et al. 2022 (suchard-group/PhylogeneticFactorAnalysis, GPL-3)."


@dataclass(frozen=True)
class Dataset:
    """The files of one data set.

    Attributes:
        traits: The table of traits.
        tree: The tree.
        credit: Whom to cite, and the terms.
        labels: Labels and categories of the traits, for the figures.
        groups: Groups of taxa, for the figures.
        instructions: The paper's instructions, which `pystanpfa run` reads.
        options: The keywords with which `load` reads the table.
        specimens: The taxon of each specimen, where `traits` is a file of raw landmarks.
    """

    traits: Path
    tree: Path
    credit: str
    labels: Path | None = None
    groups: Path | None = None
    instructions: Path | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    specimens: Path | None = None


@dataclass(frozen=True)
class _Source:
    """Where a data set is published. `files` maps fields of `Dataset` to a name and a SHA-256."""

    folder: str
    credit: str
    files: Mapping[str, tuple[str, str]]
    options: Mapping[str, Any] = field(default_factory=dict)


# fmt: off
_BIRD_MEASUREMENTS = (
    "Beak.Length_Culmen", "Beak.Length_Nares", "Beak.Width", "Beak.Depth", "Tarsus.Length",
    "Wing.Length", "Kipps.Distance", "Secondary1", "Hand-Wing.Index", "Tail.Length", "Mass",
)
_SOURCES = {
    "aquilegia": _Source(
        f"{_PAPER}/data_and_results/aquilegia_pollination",
        f"Columbines: Whittall and Hodges 2007, doi:10.1038/nature05857. {_PREPARED}",
        {
            "traits": ("aquilegia_binary.csv",
                       "0a5bdc0aedf458e4abe4a86a50b160f537ac5b23062175d177f172d5ad1976ee"),
            "tree": ("aquilegia_newick.txt",
                     "1f6c7234558ce7068c21ef12689797c5567274f30d06e857091c8b10f94fd720"),
            "labels": ("aquilegia_labels_binary.csv",
                       "b4cd5050479862f83802101bd8955b26e22da3ef8644d8ea41a2bee2072da03b"),
            "groups": ("aquilegia_pollinators.csv",
                       "0ee1cddcd8c9b1abe8e31238b91db278103bd5d6bdde814a073312e28f643054"),
            "instructions": ("aquilegia_pfa.xml",
                             "3c2acb012dfe3b38c7905594de1c69e39bddcc05b61668ae3cfbe1b901472f94"),
        },
        {"binary": ("anthocyanins", "bumblebee", "hummingbird", "hawk moth")},
    ),
    "yeast": _Source(
        f"{_PAPER}/data_and_results/yeast_domestication",
        f"Industrial yeast: Gallone et al. 2016, doi:10.1016/j.cell.2016.08.020. {_PREPARED}",
        {
            "traits": ("yeast_continuous.csv",
                       "4c2175b9ac26cb95c606dcc7191721c99a1976b808ec43516b4cf7bce9383733"),
            "tree": ("yeast_rrw.nwk",
                     "ca05fe3105a46cd91ce14d0b215befc369c5c6cc0e2f3b41085aa86287cee040"),
            "labels": ("yeast_labels.csv",
                       "a9a6434f3619e06773b9d7e63d87afb05705e408e3ae3ba4fb2c948acace06d3"),
            "instructions": ("yeast_pfa.xml",
                             "0cc73169516f9a17d5216e4358b6a814f8ac0cdc63c193e7f8755834fd71db83"),
        },
    ),
    "mammals": _Source(
        f"{_PAPER}/data_and_results/mammal_life_history",
        "Mammals: traits from PanTHERIA (Jones et al. 2009, doi:10.1890/08-1494.1), tree of "
        f"Fritz et al. 2009, doi:10.1111/j.1461-0248.2009.01307.x. {_PREPARED}",
        {
            "traits": ("mammals.csv",
                       "3c000947c8824312aedc2e79ff7232443f73e25b09465115d04a2b68b89c6d21"),
            "tree": ("mammals_newick_processed.txt",
                     "29a043f0b3e23501234f6dfb39ef5991f2c4bb8f0cfe1b5cf981d91a5880b9fb"),
            "labels": ("mammals_labels.csv",
                       "e2adffc5c8382ca8baca78b1652b4bdb1ac52f0a88a3ecc41b6848a9d3a6bd99"),
            "groups": ("mammals_classification.csv",
                       "cdcb65660016688fe58a2cfaf0821e42db34190a030b07152a1246a80ceaea79"),
            "instructions": ("mammals_pfa.xml",
                             "5ce6dee9752200120feb762fb38651c66f95fdc9c93df7644acbdc26f36262bf"),
        },
    ),
    "turtles": _Source(
        _TURTLES,
        "Turtle skulls: Hermanson et al. (G-Hermanson/Turtle-cranial-ecomorphology, GPL-3), "
        "tree of Pereira et al. 2017. The landmarks are aligned by pystanpfa.",
        {
            # The list of specimens, from which the landmarks' table is derived.
            "traits": ("SupportingInformationS1.csv",
                       "8b188f2124e88c42450b15a144073a16a6312a607d7c3d1b0bc1039acdf94f8a"),
            "tree": ("Trees/Pereira_tree_pruned_full.tre",
                     "52222ca546cd73213343fe839070a8a8879d75badc08f8b3bea677dee8c475b6"),
        },
        {"standardize": "largest"},
    ),
    "avonet": _Source(
        "rdinnager/phyf/39f1c42a86556aed8f6f3db6b299e040b429f347/extdata",
        "Birds: traits from AVONET (Tobias et al. 2022, CC BY 4.0), tree of Jetz et al. 2012, as "
        "distributed with phyf (rdinnager/phyf, MIT).",
        {
            "traits": ("AVONET3_BirdTree.csv",
                       "cde86906af2eaf28fa074ea6446e837fbb346ccbced279c41488499c93a9ddec"),
            "tree": ("HackettStage1_0001_1000_MCCTreeTargetHeights.nex",
                     "a2c937f4636aebacbb5e1f3ea814f2af7140bcb747e72c896230ebd8841ce794"),
        },
        {"columns": _BIRD_MEASUREMENTS, "log": _BIRD_MEASUREMENTS},
    ),
    "snakes": _Source(
        _SNAKES,
        _SNAKES_CREDIT,
        {
            "traits": ("Linear/metadata-data-natricine-LM.csv",
                       "8b5d03f19b4ab3b09c06210694ae373394c8e381a37098d002f9d9ee715dfab8"),
            "tree": ("Linear/new_datedtree-LM.nexus",
                     "500b2aa70e6148d581796eb22e5067be3d774f49b202cc90e82b1cfa4d3318f5"),
        },
        {
            "individuals": True, "covariates": ("Habit", "sex"), "log": "all",
            "na": ("UK", "juv", "juv female", "male?", "submale"),
        },
    ),
    "snake-heads": _Source(
        _SNAKES,
        _SNAKES_CREDIT,
        {
            "traits": ("GMM/natricine_landmarks.TPS",
                       "fa5e99701cd7e09df5bf47de3552e244a597955e9d9b7cf419515abe27a50253"),
            "tree": ("GMM/new_datedtree-GMM.nexus",
                     "a911f56bbb9f922cb41d0310944c1c8bd3b9d45e49c0e16855c25ffd75084724"),
            "specimens": ("GMM/metadata-natricine-GMM.csv",
                          "adc81859a81cf804275991aff6e6a2bbf6e0a08730fce5f6ac8bddc681553e05"),
        },
    ),
}
# fmt: on
NAMES = tuple(_SOURCES)
_ALIASES = {"birds": "avonet"}
# The data sets that are kept in another one's folder.
_FOLDERS = {"snake-heads": "snakes"}

_SKULLS = "3D landmark coordinates/Landmarks_full_dataset"
# This is the checksum of all the skulls' files, joined in the order of the list of specimens.
_SKULLS_SHA256 = "79ecccdf6290975124a87bac1690372f7c3846dcc64ae75d8905c5af383d7b05"
_MISNAMED_SKULLS = {"Peltocephalus_dumerilianus_unnumbered": "Peltocephalus_dumerilianus_MCT_RR354"}
_LANDMARKS = "derived_landmarks_procrustes.csv"


def load(name: str, **options: Any) -> Data:
    """A public data set, ready to fit. Its last note gives the credit.

    Args:
        name: "aquilegia", "yeast", "mammals", "turtles", "avonet" (also "birds"), "snakes", or
            "snake-heads", which are raw landmarks.
        **options: Keywords of `pystanpfa.load`, which replace the data set's own.

    Examples:
        >>> import pystanpfa as pfa
        >>> data = pfa.datasets.load("aquilegia")
        >>> data.n_taxa, data.n_traits
        (30, 14)
    """
    files = fetch(name)
    own: dict[str, Any] = {**files.options, "specimens": files.specimens}
    wanted = options.get("columns")
    unwanted = options.get("exclude") or ()
    for role in (x for x in ("columns", "binary", "log") if isinstance(own.get(x), tuple)):
        own[role] = [t for t in own[role] if (not wanted or t in wanted) and t not in unwanted]
    data = loader.load(files.traits, files.tree, **(own | options))
    return replace(data, notes=(*data.notes, files.credit))


def fetch(name: str) -> Dataset:
    """The files of a data set, downloaded to the user's cache if need be, and checked.

    Examples:
        >>> import pystanpfa as pfa
        >>> files = pfa.datasets.fetch("aquilegia")
        >>> len(pfa.read_trees(files.tree))
        1
    """
    name = _ALIASES.get(name, name)
    if name not in _SOURCES:
        raise unknown_name("data set", name, NAMES)
    source = _SOURCES[name]
    folder = _FOLDERS.get(name, name)
    paths = {role: _published_file(folder, *file) for role, file in source.files.items()}
    if name == "turtles":
        paths |= _turtle_tables(paths["traits"])
    return Dataset(credit=source.credit, options=source.options, **paths)


def _cache(name: str) -> Path:
    return user_cache_path("pystanpfa") / "datasets" / name


def _published_file(name: str, file: str, sha256: str | None) -> Path:
    """A published file, from the user's own folder or else from its repository."""
    url = f"{_HOST}/{_SOURCES[name].folder}/{quote(file)}"
    if not (folder := os.environ.get("PYSTANPFA_DATA")):
        return _download(url, _cache(name) / Path(file).name, sha256)
    path = Path(folder) / name / Path(file).name
    if not path.is_file():
        problem = "is missing"
    elif sha256 and hashlib.sha256(path.read_bytes()).hexdigest() != sha256:
        problem = "is not the published file: its checksum differs"
    else:
        return path
    raise InputError(f"{path} {problem}. Save {url} there, or unset PYSTANPFA_DATA to download it.")


def _download(url: str, path: Path, sha256: str | None) -> Path:
    import pooch

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        pooch.retrieve(url, sha256, fname=path.name, path=path.parent)
    except (OSError, ValueError) as error:
        cause = error if isinstance(error, OSError) else "its checksum is not the published one"
        raise InputError(
            f"{url} could not be downloaded: {cause}. Check the connection and try again, or "
            f'set PYSTANPFA_DATA to a folder whose subfolder "{path.parent.name}" has the files.'
        ) from None
    finally:
        logger.setLevel(level)
    return path


def _turtle_tables(specimens: Path) -> dict[str, Path]:
    """The aligned landmarks and the clades, derived once from the published files."""
    with specimens.open(encoding="cp1252", newline="") as file:
        rows = [row for row in csv.DictReader(file, delimiter=";") if row["full_dataset"] == "1"]
    clades = _cache("turtles") / "derived_clades.csv"
    if not clades.is_file():
        _write_rows(clades, [("taxon", "clade"), *((row["Taxon"], row["Clade"]) for row in rows)])
    landmarks = specimens.with_name(_LANDMARKS)
    if not landmarks.is_file():
        landmarks = _cache("turtles") / _LANDMARKS
    if not landmarks.is_file():
        shapes = superimpose(_skulls([row["File_name"] for row in rows])).shapes
        header = [f"lm{i + 1}_{axis}" for i in range(shapes.shape[1]) for axis in "xyz"]
        lines = (
            [row["Taxon"], *(f"{value:.7f}" for value in shape.ravel())]
            for row, shape in zip(rows, shapes, strict=True)
        )
        _write_rows(landmarks, [["taxon", *header], *lines])
    return {"traits": landmarks, "groups": clades}


def _skulls(names: Sequence[str]) -> Floats:
    """The raw coordinates, in an array of skulls by landmarks by axes."""
    files = [f"{_SKULLS}/{_MISNAMED_SKULLS.get(name, name)}.txt" for name in names]
    paths = [_published_file("turtles", file, None) for file in files]
    if hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest() != _SKULLS_SHA256:
        raise InputError(
            f"the skulls' landmark files in {paths[0].parent} are not the published ones: their "
            "checksum differs. Delete the .txt files there, and fetch them again."
        )
    return np.array([np.loadtxt(path, skiprows=1, usecols=(1, 2, 3)) for path in paths])


def _write_rows(path: Path, rows: Iterable[Sequence[str]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)

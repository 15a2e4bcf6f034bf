"""A new field is stored with no further code, and an older file gives it its default."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pytest

import pystanpfa as pfa
from pystanpfa.base.arrays import Floats
from pystanpfa.base.codec import from_arrays, to_arrays
from pystanpfa.data import Data, Trait
from pystanpfa.model import Gamma, Model
from pystanpfa.storage import datatree_reader, manifest, netcdf
from pystanpfa.storage.datatree import to_datatree

RELEASE = Path(__file__).parent / "released" / "0.1.0"
FIT = RELEASE / "fits" / "discrete.nc"
EXPORT = RELEASE / "exports" / "independent"


@dataclass(frozen=True)
class LaterTrait(Trait):
    limits: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class LaterData(Data):
    traits: tuple[LaterTrait, ...]
    weights: Floats | None = None


@dataclass(frozen=True)
class LaterModel(Model):
    own_prior: Gamma = field(default_factory=Gamma)


@dataclass(frozen=True, eq=False, kw_only=True)
class LaterManifest(manifest.Manifest):
    model: LaterModel
    data: LaterData


@pytest.fixture(params=["posterior.nc", "export.json"])
def old_and_round_trip(request, monkeypatch, tmp_path):
    """A released file, read with the later classes, and a function that stores and reads one."""
    for name, kind in {"Data": LaterData, "Model": LaterModel}.items():
        monkeypatch.setattr(datatree_reader, name, kind)
    monkeypatch.setattr(manifest, "Manifest", LaterManifest)
    path = tmp_path / request.param

    def through_netcdf(record):
        netcdf.write_datatree(to_datatree(record, record.tip_factors), path)
        return netcdf.read_record(path)

    def through_json(export):
        path.write_text(export.to_json())
        return manifest.read_manifest(tmp_path)

    if request.param == "posterior.nc":
        return netcdf.read_record(FIT), through_netcdf
    return manifest.read_manifest(EXPORT), through_json


def test_an_older_file_gives_new_fields_their_defaults(old_and_round_trip):
    old, round_trip = old_and_round_trip
    for read in (old, round_trip(old)):
        assert read.data.weights is None and read.data.traits[0].limits == ()
        assert read.model.own_prior == Gamma()


def test_new_fields_are_stored(old_and_round_trip):
    old, round_trip = old_and_round_trip
    weights = np.array([[0.1, np.nan]] * old.data.n_taxa)
    traits = tuple(replace(trait, limits=(0.0, np.inf)) for trait in old.data.traits)
    new = round_trip(
        replace(
            old,
            data=replace(old.data, traits=traits, weights=weights),
            model=replace(old.model, own_prior=Gamma(2, 3)),
        )
    )
    np.testing.assert_array_equal(new.data.weights, weights, strict=True)
    assert new.data.traits == traits
    assert new.model.own_prior == Gamma(2, 3)


def assert_includes(now, then):
    """Later versions may add fields, and change nothing else."""
    if isinstance(then, dict):
        for name, value in then.items():
            assert_includes(now[name], value)
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_includes(*pair)
    else:
        assert repr(now) == repr(then)


@pytest.mark.parametrize("name", ["independent", "shrinkage"])
def test_an_export_is_written_as_the_release_wrote_it(name):
    folder = EXPORT.with_name(name)
    now = json.loads(manifest.read_manifest(folder).to_json())["content"]
    then = json.loads((folder / "export.json").read_text())["content"]
    assert_includes(now, then)


def test_draws_come_back_from_their_arrays():
    draws = pfa.read_fit(FIT)._record.draws
    arrays = to_arrays(draws)
    assert {"values.loadings", "latent_draws", "liabilities"} < arrays.keys()
    again = from_arrays(type(draws), {k: x for k, x in arrays.items() if "stats." not in k})
    assert again.values.keys() == draws.values.keys() and again.stats == {}
    np.testing.assert_array_equal(again.values["cutpoints"], draws.values["cutpoints"])

"""Downloads are tested against a server on loopback that mirrors the pinned addresses."""

import csv
import hashlib
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from pystanpfa import InputError, datasets


@pytest.fixture
def mirror(shared, tmp_path, monkeypatch):
    root, requests = tmp_path / "host", []
    for name in ("aquilegia", "turtles"):
        source = datasets._SOURCES[name]
        for file, _ in source.files.values():
            (root / source.folder / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(shared / "data" / name / Path(file).name, root / source.folder / file)

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *status):
            requests.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=root)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.delenv("PYSTANPFA_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(datasets, "_cache", lambda name: tmp_path / "cache" / name)
        yield SimpleNamespace(
            folder=lambda name: root / datasets._SOURCES[name].folder, requests=requests
        )
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "shape", "author"),
    [
        ("aquilegia", (30, 14), "Whittall"),
        ("yeast", (154, 82), "Gallone"),
        ("mammals", (3691, 11), "Jones"),
        ("turtles", (71, 1914), "Hermanson"),
        ("snake-heads", (122, 90), "Deepak"),
        ("birds", (6670, 11), "Tobias"),
    ],
)
def test_each_loads_with_its_credit(public_data, name, shape, author):
    data = datasets.load(name)
    assert data.values.shape == shape
    assert author in data.notes[-1]


def test_keywords_replace_the_data_set_s_own(public_data):
    binary = datasets.fetch("aquilegia").options["binary"]
    assert datasets.load("aquilegia").discrete.sum() == 4
    assert datasets.load("aquilegia", exclude=binary).discrete.tolist() == [False] * 10
    data = datasets.load("aquilegia", columns=["BL_L", "bumblebee"], standardize="none")
    assert data.discrete.tolist() == [False, True]
    assert data.standardize == "none"


def test_files_are_downloaded_once_and_again_when_damaged(mirror):
    files = datasets.fetch("aquilegia")
    assert len(mirror.requests) == 5
    assert datasets.load("aquilegia").n_taxa == 30
    assert len(mirror.requests) == 5
    published = files.tree.read_bytes()
    files.tree.write_text("(a,b);")
    assert datasets.fetch("aquilegia").tree.read_bytes() == published


def test_a_changed_download_is_not_kept(mirror):
    (mirror.folder("aquilegia") / "aquilegia_binary.csv").write_text("taxon,x\n")
    with pytest.raises(InputError, match="checksum"):
        datasets.load("aquilegia")
    assert not list(datasets._cache("aquilegia").iterdir())


def test_a_failed_download_names_the_way_round(mirror):
    with pytest.raises(InputError, match=r"could not be downloaded.*PYSTANPFA_DATA"):
        datasets.load("yeast")


def test_the_turtles_table_is_derived_from_skulls_in_any_pose(mirror, shared, monkeypatch):
    folder = shared / "data" / "turtles"
    aligned = pd.read_csv(folder / "derived_landmarks_procrustes.csv", index_col=0)
    with (folder / "SupportingInformationS1.csv").open(encoding="cp1252", newline="") as file:
        names = {row["Taxon"]: row["File_name"] for row in csv.DictReader(file, delimiter=";")}
    skulls = mirror.folder("turtles") / datasets._SKULLS
    skulls.mkdir(parents=True)
    rng, digest = np.random.default_rng(1), hashlib.sha256()
    for taxon, shape in aligned.iterrows():
        posed = Rotation.from_quat(rng.normal(size=4)).apply(np.array(shape).reshape(-1, 3))
        posed = posed * rng.uniform(100, 900) + rng.normal(size=3)
        lines = (f'"{i}" {x} {y} {z}' for i, (x, y, z) in enumerate(posed.tolist(), 1))
        text = "\r\n".join(['"V1" "V2" "V3"', *lines]).encode()
        name = datasets._MISNAMED_SKULLS.get(names[taxon], names[taxon])
        (skulls / f"{name}.txt").write_bytes(text)
        digest.update(text)

    with pytest.raises(InputError, match="not the published ones"):
        datasets.fetch("turtles")
    monkeypatch.setattr(datasets, "_SKULLS_SHA256", digest.hexdigest())
    files = datasets.fetch("turtles")
    derived = pd.read_csv(files.traits, index_col=0)
    assert derived.index.equals(aligned.index) and derived.columns.equals(aligned.columns)
    np.testing.assert_allclose(pdist(derived), pdist(aligned), atol=1e-6)
    assert pd.read_csv(files.groups, index_col=0)["clade"]["Chelonia_mydas"] == "Chelonioidea"


def test_a_folder_of_the_user_s_is_checked(tmp_path, monkeypatch):
    monkeypatch.setenv("PYSTANPFA_DATA", str(tmp_path))
    with pytest.raises(InputError, match=r"yeast_continuous\.csv is missing"):
        datasets.load("yeast")
    (tmp_path / "yeast").mkdir()
    (tmp_path / "yeast" / "yeast_continuous.csv").write_text("taxon,x\n")
    with pytest.raises(InputError, match="checksum differs"):
        datasets.load("yeast")


def test_an_unknown_name():
    with pytest.raises(InputError, match='Did you mean "mammals"'):
        datasets.load("mammal")

"""The warning on units reaches whoever exports, and whoever reads the draws back."""

from dataclasses import replace

import numpy as np
import oracle
import pytest

import pystanpfa as pfa
from pystanpfa.export import outputs
from pystanpfa.options.spelling import in_python
from pystanpfa.storage.manifest import FILE_NAME, read_manifest

PLAIN = oracle.random_case(np.random.default_rng(4), n_tips=10)[0]
OPTIONS = {"chains": 2, "draws": 10, "warmup": 30, "seed": 1, "jobs": 1, "progress": False}


def on_units(texts):
    return [str(text) for text in texts if "do not suit the units" in str(text)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("standardize", "count"), [("center", 1), ("each", 0)])
def test_an_export_warns_of_units_as_a_fit_does(standardize, count, tmp_path, monkeypatch, recwarn):
    data = pfa.Data.from_arrays(PLAIN.values * [1, 1, 0.01, 1], PLAIN.tree, standardize=standardize)
    fit = pfa.fit(data, 1, sampler="nuts", **OPTIONS)
    expected = on_units(fit.warnings)
    assert len(expected) == count

    recwarn.clear()
    pfa.export_stan(data, 1, tmp_path, **OPTIONS)
    assert on_units(item.message for item in recwarn) == list(map(in_python, expected))
    manifest = read_manifest(tmp_path)
    assert [finding.text for finding in manifest.findings] == expected

    monkeypatch.setattr(outputs, "_read_run", lambda *_: (fit._record.draws, []))
    assert on_units(pfa.from_cmdstan(tmp_path).warnings) == expected
    (tmp_path / FILE_NAME).write_text(replace(manifest, findings=()).to_json())
    assert on_units(pfa.from_cmdstan(tmp_path).warnings) == expected
    reworded = tuple(replace(finding, text="In other words.") for finding in manifest.findings)
    (tmp_path / FILE_NAME).write_text(replace(manifest, findings=reworded).to_json())
    assert list(pfa.from_cmdstan(tmp_path).findings()["kind"]).count("small_units") == count


@pytest.mark.filterwarnings("default::UserWarning")
def test_the_command_shows_the_warning_once(command, tmp_path):
    traits, tree = tmp_path / "traits.csv", tmp_path / "tree.nwk"
    traits.write_text("taxon,x,y\na,1.1,0.011\nb,2.3,0.023\nc,0.4,0.017\nd,3.2,0.035\n")
    tree.write_text("((a:1,b:1):1,(c:1,d:1):1);")
    options = ["--factors", 1, "--standardize", "center", "--warmup", 30, "--seed", 1]
    done = command("export-stan", traits, tree, *options, "--out", tmp_path / "out")
    assert done.status == 0
    assert done.err.count("warning: The priors do not suit the units") == 1

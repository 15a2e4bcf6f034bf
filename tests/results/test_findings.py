"""A warning's kind decides what happens to it, and its words decide nothing."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import xarray as xr

import pystanpfa as pfa
from benchmarks.checks import on_their_own
from pystanpfa.analysis import checked, warn_about
from pystanpfa.report.factor_summary import advised_command
from pystanpfa.report.page import render_page
from pystanpfa.storage.manifest import FILE_NAME, digest, read_manifest
from pystanpfa.storage.netcdf import write_datatree
from pystanpfa.storage.old_warnings import recognised

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RELEASED = Path(__file__).parents[1] / "released"
# What the releases wrote, with the kind and the severity of each. Never reword these.
OLD = json.loads(Path(__file__).with_name("old_warnings.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def fit():
    """Too short to converge, under the wrong model, with factors that mix."""
    data = on_their_own(pfa.simulate(80, seed=0).data.tree, seed=1)
    fit = pfa.fit(data, 4, chains=2, draws=20, seed=1, jobs=1, progress=False)
    assert {"not_converged", "label_switching", "misfit"} <= set(kinds(fit))
    return fit


def kinds(fit):
    return fit.findings()["kind"].tolist()


def saved(fit, folder, edit=None):
    """The fit as it is read back, after `edit` has changed the stored verdict."""
    path = folder / "posterior.nc"
    fit.save(path)
    if edit:
        with xr.open_datatree(path, engine="h5netcdf") as stored:
            stored.load()
        verdict = json.loads(stored.attrs["verdict"])
        edit(verdict)
        stored.attrs["verdict"] = json.dumps(verdict)
        write_datatree(stored, path)
    return pfa.read_fit(path)


def test_the_table_has_a_row_for_each_warning(fit):
    table = fit.findings()
    assert table["text"].tolist() == fit.warnings
    assert table["severity"][0] == "severe" and "more_draws" in table["cures"][0]
    assert table["figures"][0]["ess"] < 400
    table["figures"][0].clear()
    assert fit.findings()["figures"][0]
    assert list(fit.with_warnings([]).findings().columns) == list(table.columns)


def test_findings_come_back_from_a_fit_s_file(fit, tmp_path):
    assert saved(fit, tmp_path)._record.findings == fit._record.findings


def test_findings_come_back_from_an_export_whose_content_is_as_it_was(fit, tmp_path):
    export = RELEASED / "0.1.0" / "exports" / "independent"
    text = replace(read_manifest(export), findings=fit._record.findings).to_json()
    (tmp_path / FILE_NAME).write_text(text)
    assert read_manifest(tmp_path).findings == fit._record.findings

    stored = json.loads(text)
    assert (
        stored["content"].keys() == json.loads((export / FILE_NAME).read_text())["content"].keys()
    )
    assert stored["content"]["warnings"] == fit.warnings
    assert stored["digest"] == digest(stored["content"])

    stored["findings"]["content"][0]["kind"] = "edited"
    (tmp_path / FILE_NAME).write_text(json.dumps(stored))
    with pytest.raises(pfa.InputError, match="was edited"):
        read_manifest(tmp_path)


def test_a_later_version_s_kind_is_kept_and_shown(fit, tmp_path):
    def add(verdict):
        verdict["warnings"].append("Something new.\npystanpfa cure")
        later = {"kind": "new", "severity": "dire", "command": "pystanpfa cure", "link": "x"}
        verdict["findings"].append(later)

    read = checked(saved(fit, tmp_path, add).rotate("varimax"))
    assert kinds(read).count("new") == 1
    assert "Something new.\npystanpfa cure" in repr(read)
    assert "pystanpfa cure" in render_page(read, {}, [])


def test_a_text_that_another_program_added_costs_no_kind(fit, tmp_path):
    def rewrite(verdict):
        verdict["warnings"] = ["Mine.", OLD[0]["text"]]

    assert kinds(saved(fit, tmp_path, rewrite)) == ["user", OLD[0]["kind"]]


@pytest.mark.parametrize("old", OLD, ids=lambda old: old["kind"])
def test_each_warning_of_the_releases_gets_its_kind(old):
    finding = recognised(old["text"])
    assert (finding.kind, finding.severity) == (old["kind"], old["severity"])
    assert list(finding.cures) == old.get("cures", [])
    assert finding.command == old.get("command")
    assert finding.text == old["text"]


@pytest.mark.parametrize("text", ["", "The tree is a draft.", "Label switching: I saw none."])
def test_other_text_in_an_old_file_is_the_user_s(text):
    assert recognised(text).kind == "user"


def test_released_files_have_only_known_kinds():
    findings = [x for path in RELEASED.rglob("*.nc") for x in pfa.read_fit(path)._record.findings]
    findings += [
        x for path in RELEASED.rglob(FILE_NAME) for x in read_manifest(path.parent).findings
    ]
    found = {finding.kind for finding in findings}
    assert {"not_converged", "label_switching"} <= found
    assert [x.text for x in findings if x.kind == "user"] == ["The tree is a draft."]


def test_a_user_s_imitations_are_never_taken_for_ours(fit, tmp_path):
    imitations = [old["text"] + " Or so I think." for old in OLD]
    mine = saved(fit.with_warnings([*imitations, *fit.warnings]), tmp_path)
    assert kinds(mine) == ["user" for _ in imitations] + kinds(fit)
    after = checked(mine.rotate("varimax").rotate("svd"))
    assert after.warnings == [*imitations, *fit.warnings]


def test_rewording_changes_nothing_but_the_words(fit, tmp_path):
    def reword(finding):
        ending = f"\n{finding.command}" if finding.command else ""
        return replace(finding, text=f"Anders: {finding.kind}.{ending}")

    reworded = fit._relabelled(findings=tuple(map(reword, fit._record.findings)))
    reworded = saved(reworded, tmp_path)
    assert advised_command(reworded) == advised_command(fit)
    assert 'id="mixed-command"' in render_page(reworded, {}, [])
    assert kinds(checked(reworded.rotate("varimax"))) == kinds(checked(fit.rotate("varimax")))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_about(reworded.with_warnings(["Mine.", *reversed(reworded.warnings)]))
    severe = [str(each.message) for each in caught if each.category is pfa.ConvergenceWarning]
    assert severe == ["Anders: not_converged."]

"""The files that a report is made from and written to."""

import pytest

import bidtree
from bidtree.scripts.report import plan
from bidtree.scripts.report.sampling import sampled

from support.commands import invoke, result_in
from support.fleets import town
from support.reports import data_in, edit_result, street


@pytest.fixture
def folder(tmp_path):
    bidtree.solve(bidtree.from_dict(street()), tmp_path)
    return tmp_path


def test_a_sample_does_not_depend_on_the_order_and_holds_the_homes_asked_for():
    items = [(f"h{n}", slot) for slot in range(3) for n in range(100)]
    kept, seen = sampled(items, 5)
    assert (len(kept), len(seen)) == (5, 100)
    assert all(slots == [0, 1, 2] for slots in kept.values())
    assert sampled(sorted(items, reverse=True), 5)[0].keys() == kept.keys()
    other = min(seen - kept.keys())
    assert list(sampled(items, 5, [other])[0]) == [other, *kept]


def test_without_schedules_the_rest_is_shown(folder):
    (folder / "schedules.csv").unlink()
    assert invoke("report", folder).exit_code == 0
    assert "No schedules were kept" in (folder / "report.html").read_text()
    assert data_in(folder)["charts"][0]["title"] == "Load of the whole tree"


@pytest.mark.parametrize("at_the_root", [False, True])
def test_an_overload_inside_a_fleet_is_explained(tmp_path, at_the_root):
    content = town(3, fuse_kw=0.1)
    if at_the_root:
        content["tree"] = content["tree"]["children"][0]
    bidtree.solve(bidtree.from_dict(content), tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "overload includes its streets and fuses" in page
    assert "none of its own" in page


def cut(path, length):
    path.write_bytes(path.read_bytes()[:length])


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: (folder / "result.json").unlink(), "result.json: cannot be read"),
        (lambda folder: cut(folder / "result.json", 300), "not valid JSON"),
        (lambda folder: (folder / "result.json").write_text("[]"), "not a result of bidtree"),
        (lambda folder: edit_result(folder, format=2), "needs a newer bidtree"),
        (lambda folder: edit_result(folder, load_kw=[1]), "load_kw has 1 value for 24 times"),
        (lambda folder: edit_result(folder, load_kw=[{}]), "expected a list of numbers"),
        (lambda folder: cut(folder / "schedules.csv", 70), "line 2: expected 6 values"),
        (lambda folder: cut(folder / "schedules.csv", 7), "expected the columns"),
        (
            lambda folder: edit_result(folder, times=["2020-01-01T00:00Z"] * 24),
            "does not have one row for each slot",
        ),
    ],
)
def test_damaged_files_are_named_and_the_report_is_left(folder, damage, words):
    before = (folder / "report.html").read_bytes()
    damage(folder)
    done = invoke("report", folder)
    assert done.exit_code == 2
    assert words in done.stderr
    assert (folder / "report.html").read_bytes() == before


def test_an_unknown_home_gets_a_suggestion(folder):
    done = invoke("report", folder, "--home", "brich")
    assert done.exit_code == 2
    assert "no home named 'brich'; did you mean 'birch'?" in done.stderr


def test_a_fault_in_the_report_keeps_the_plan_and_drops_the_old_report(folder, monkeypatch):
    edit_result(folder, method="earlier")
    monkeypatch.setattr(plan, "feeders", lambda *_: 1 / 0)
    result = bidtree.solve(bidtree.from_dict(street()), folder)
    assert result.warnings[0].startswith("report.html could not be written (ZeroDivisionError")
    assert result_in(folder)["method"] == "solve"
    assert result_in(folder)["warnings"] == list(result.warnings)
    assert not (folder / "report.html").exists()


def test_a_folder_in_the_reports_place_keeps_the_plan(tmp_path):
    (tmp_path / "report.html").mkdir()
    assert "it is a folder" in bidtree.solve(bidtree.from_dict(street()), tmp_path).warnings[0]
    assert result_in(tmp_path)["status"] == "optimal"
    done = invoke("report", tmp_path)
    assert (done.exit_code, "cannot write" in done.stderr) == (1, True)

"""The report's part on grids."""

import json
import re

import pytest

import bidtree

from support.commands import invoke, result_in, write_tree
from support.network_files import write_network
from support.reports import data_in
from support.trees import feeder, home, tree


def solved(folder, max_kw=30):
    """Two cars want the cheap hour, and the voltage at the far one cannot take both."""
    write_network(folder)
    car = {"type": "ev", "max_kw": max_kw, "energy_kwh": max_kw}
    homes = home("far", car, bus=30), home("near", car, bus=20)
    street = feeder("street", *homes, grid={"file": "lane.json", "min_voltage_pu": 0.97})
    content = tree(street, sources=[{"price_per_kwh": [0.1, 0.2, 0.3, 0.4]}])
    bidtree.solve(bidtree.load(write_tree(folder, content)), folder / "out")
    return folder / "out"


def chart(out, title):
    data = data_in(out)
    (found,) = (each for each in data["charts"] if each["title"] == title)
    across = found["across"] and data["series"][found["across"]["values"]]
    return across, {line["label"]: data["series"][line["values"]] for line in found["lines"]}


def test_it_shows_voltage_against_distance_and_who_pays(tmp_path):
    out = solved(tmp_path)
    distances_m, lowest = chart(out, "Lowest voltage along the street")
    assert distances_m == [100, 200]
    assert lowest["limit"] == [0.97, 0.97]
    assert lowest["planned"][1] == pytest.approx(0.97, abs=0.002)
    assert lowest["uncoordinated"][1] < lowest["uncoordinated"][0] < 0.975

    extra = chart(out, "Extra payment along the street")[1]["extra payment"]
    nodes = result_in(out)["nodes"]
    for name, shown in zip(("near", "far"), extra, strict=True):
        prices = zip(nodes[name]["price_per_kwh"], [0.1, 0.2, 0.3, 0.4], strict=True)
        paid = [
            (own - root) * kw
            for (own, root), kw in zip(prices, nodes[name]["load_kw"], strict=True)
        ]
        assert shown == pytest.approx(sum(paid), rel=1e-3)
        assert shown > 0.1
    assert "<td>line 4 (near)</td>" in (out / "report.html").read_text()


def test_it_is_the_same_from_the_stored_files_and_does_without_the_layout(tmp_path):
    out = solved(tmp_path)
    first = chart(out, "Lowest voltage along the street"), chart(out, "Highest loading")
    assert invoke("report", out).exit_code == 0
    assert (chart(out, "Lowest voltage along the street"), chart(out, "Highest loading")) == first

    (out / "grids.json").write_text(json.dumps({"nodes": []}))
    assert "grids.json: not as bidtree wrote it" in invoke("report", out).stderr
    (out / "grids.json").unlink()
    assert invoke("report", out).exit_code == 0
    places, lowest = chart(out, "Lowest voltage along the street")
    assert (places, lowest["planned"]) == ([1, 2], first[0][1]["planned"][::-1])


def test_loadings_are_sorted_and_the_bound_is_qualified(tmp_path):
    out = solved(tmp_path)
    result = result_in(out)
    grid = result["nodes"]["street"]["grid"]
    grid["branch_max_loading_percent"] = {"a": 50, "b": 90.01, "c": 90, "d": 70}
    grid["uncoordinated"]["branch_max_loading_percent"] = {"a": 140, "b": 95, "c": 99, "d": None}
    (out / "result.json").write_text(json.dumps(result))
    assert invoke("report", out).exit_code == 0
    page = (out / "report.html").read_text()
    assert re.findall("<tr><td>([abcd])</td>", page) == ["c", "b", "d", "a"]
    assert "no power flow" in page
    assert re.search("In the grid.+s linear model, no plan can be below", page)


def test_the_summary_qualifies_the_bound_and_names_a_failed_flow_and_each_file(tmp_path):
    solved(tmp_path, max_kw=400)
    (path,) = tmp_path.glob("*.yaml")
    said = invoke("solve", path, "--out", tmp_path / "out").stdout
    assert re.search("proven lower bound .+ for the grid's linear model", said)
    assert re.search(r"lowest voltage \(pu\) +no power flow", said)
    assert said.rstrip().endswith("grids.json")


def test_it_says_when_a_flow_has_no_solution(tmp_path):
    out = solved(tmp_path, max_kw=400)
    for _ in ("as solve wrote it", "from the files"):
        page = (out / "report.html").read_text()
        assert "In 1 slot the grid cannot carry the uncoordinated load at all" in page
        assert "The plan exceeds this grid" in page
        assert chart(out, "Lowest voltage")[1]["uncoordinated"][0] is None
        assert invoke("report", out).exit_code == 0

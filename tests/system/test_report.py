"""report.html, as a browser shows it."""

import re
import shutil
from dataclasses import replace

import pytest
from selenium.webdriver import ActionChains

import bidtree
from bidtree.scripts.report import plan

from support.browser import chromium
from support.commands import invoke, result_in
from support.reports import HEATER, data_in, edit_result, street
from support.trees import feeder, home, tree

HOSTILE = [
    "</script><script>document.title='taken'</script>",
    "<img src=x onerror=\"document.title='taken'\">",
    "=1+1 <!--<script> & ${body} </template>",
]


@pytest.fixture(scope="module")
def browser():
    with chromium() as each:
        yield each


@pytest.fixture(scope="module")
def cleared(tmp_path_factory):
    out = tmp_path_factory.mktemp("cleared")
    bidtree.run(bidtree.from_dict(street() | {"link": {"delay_ms": 2}}), out, gap=1e-2)
    return out


@pytest.fixture
def folder(cleared, tmp_path):
    return shutil.copytree(cleared, tmp_path / "copy")


@pytest.mark.parametrize("width", [1200, 360])
def test_every_chart_is_drawn_offline_and_without_errors(browser, cleared, width):
    browser.open(cleared / "report.html", width)
    charts = browser.charts()
    axis_labels = {
        "water_heater: power": "power (kW)",
        "water_heater: temperature": "temperature (°C)",
        "ev: power": "price (EUR/kWh)",
        "Load of the whole tree": "load (kW)",
        "Marginal price of that load": "price (EUR/kWh)",
        "Gap to the proven bound": "gap / generation cost",
        "Generation cost and payment": "amount (EUR)",
        "Peak-to-average ratio": "peak / average",
        "Standard deviation over the slots": "load (kW)",
        "street: load": "load (kW)",
        "street: price": "price (EUR/kWh)",
        "Time of each round": "time (ms)",
    }
    assert list(charts) == list(axis_labels)
    for title, label in axis_labels.items():
        assert charts[title]["coloured"] > 100, title
        assert label in charts[title]["words"]
    assert browser.console() == []
    assert browser.requests() == [(cleared / "report.html").as_uri()]
    assert not browser.scrolls_sideways()


def test_the_page_leads_with_the_answer(browser, cleared):
    browser.open(cleared / "report.html")
    result = result_in(cleared)
    assert browser.text("h1") == "Optimal plan"
    for key in ("generation_cost", "peak_kw"):
        for figures in (result, result["uncoordinated"]):
            assert f"{figures[key]:.2f}" in browser.text(".cards")
    assert f"{max(result['nodes']['street']['load_kw']) / 4:.0%}" in browser.text("#feeders table")


def test_the_selector_shows_the_chosen_home_and_pointing_shows_its_values(browser, cleared):
    browser.open(cleared / "report.html")
    browser.picker("home").select_by_visible_text("birch")
    charts = browser.charts("#homes")
    assert list(charts) == ["battery: power", "battery: stored energy", "load: power"]
    assert all(chart["coloured"] > 100 for chart in charts.values())

    figure, plot = browser.find("#homes figure")[2], browser.find("#homes .u-over")[2]
    ActionChains(browser.driver).scroll_to_element(figure).move_to_element(plot).perform()
    # The middle of a day that starts at noon.
    assert re.search(r"16 Jan 00:00.*power\s*1\.25", figure.text, re.DOTALL)
    assert browser.console() == []


def test_the_bars_of_a_round_add_up_to_its_length(cleared):
    data, history = data_in(cleared), result_in(cleared)["history"]
    bars = {line["label"]: data["series"][line["values"]] for line in data["charts"][-1]["lines"]}
    assert bars["level 2 wire"] == pytest.approx(
        [1000 * each["levels"][2]["wire_s"] for each in history], rel=1e-3
    )
    assert sum(map(sum, bars.values())) == pytest.approx(1000 * history[-1]["seconds"], rel=0.02)


def test_hostile_names_stay_text(browser, tmp_path):
    homes = [home(name, HEATER | {"name": name}) for name in HOSTILE]
    content = tree(feeder(f"{HOSTILE[1]}!", *homes, import_limit_kw=0), hours=24)
    content["tree"]["children"].append(home("plain", {"type": "load", "kw": 1}, import_limit_kw=0))
    bidtree.solve(bidtree.from_dict(content | {"currency": "<b>$x"}), tmp_path)
    for _ in ("as solve wrote it", "as read back from the files"):
        browser.open(tmp_path / "report.html")
        picker = browser.picker("home")
        assert [option.text for option in picker.options] == [*HOSTILE, "plain"]
        for n, name in enumerate(HOSTILE):
            picker.select_by_index(n)
            assert f"{name}: power" in browser.charts("#homes")
        assert HOSTILE[1] in browser.text("#feeders table")
        assert "<b>$x" in browser.text(".cards")
        assert "import limit is exceeded" in browser.text("#warnings")
        assert browser.find("img, b, main script") == []
        assert browser.driver.title.startswith("bidtree")
        assert browser.console() == []
        assert invoke("report", tmp_path).exit_code == 0


def test_times_are_local_through_a_clock_change(browser, tmp_path):
    horizon = {"start": "2025-10-26T00:00", "timezone": "Europe/Oslo", "days": 1}
    bidtree.solve(bidtree.from_dict(street() | {"horizon": horizon}), tmp_path)
    assert [edge[11:] for edge in data_in(tmp_path)["edges"][2:4]] == ["02:00+02:00", "02:00+01:00"]
    browser.open(tmp_path / "report.html")
    words = browser.charts()["street: load"]["words"]
    assert {"00:00", "06:00", "18:00", "26 Oct", "27 Oct"} <= set(words)
    assert "local time (UTC+02:00, then UTC+01:00)" in words
    assert "Solved in one piece" in browser.text("header")
    assert browser.find("#rounds, #timing") == []


def test_a_single_slot_and_a_single_round_are_drawn(browser, tmp_path):
    content = tree(home("ash", {"type": "load", "kw": 2}), hours=1)
    bidtree.run(bidtree.from_dict(content), tmp_path, max_rounds=1)
    browser.open(tmp_path / "report.html")
    charts = browser.charts()
    assert {"load: power", "Time of each round"} <= set(charts)
    assert all(chart["coloured"] for chart in charts.values())
    assert browser.console() == []


def test_the_report_command_draws_the_same_as_the_run(cleared, folder):
    (folder / "report.html").unlink()
    header, *rows = (folder / "schedules.csv").read_text().splitlines()
    # As a spreadsheet saves it after sorting by time.
    rows.sort(key=lambda row: row.split(",")[0], reverse=True)
    (folder / "schedules.csv").write_text("\r\n".join([header, *rows]), encoding="utf-8-sig")
    assert invoke("report", folder).exit_code == 0
    first, second = data_in(cleared), data_in(folder)
    assert first["edges"] == second["edges"]
    for one, other in zip(first["charts"], second["charts"], strict=True):
        assert one["title"] == other["title"]
        for a, b in zip(one["lines"], other["lines"], strict=True):
            expected = pytest.approx(first["series"][a["values"]], abs=2e-3)
            assert second["series"][b["values"]] == expected


def test_ten_thousand_homes_make_a_small_page_that_says_what_it_holds(browser, tmp_path):
    small = bidtree.solve(bidtree.from_dict(street()))
    ash, road = small.nodes["ash"], small.nodes["street"]
    nodes = {f"f{n}": replace(road, load_kw=road.load_kw * n / 500) for n in range(500)}
    nodes |= {f"h{n}": ash for n in range(10_000)}
    schedules = [
        replace(each, home=f"h{n}", kw=each.kw + n / 1e4)
        for n in range(10_000)
        for each in small.schedules[:2]
    ]
    with (tmp_path / "report.html").open("w", encoding="utf-8") as file:
        plan.write_report(replace(small, nodes=nodes, schedules=schedules), file)
    assert (tmp_path / "report.html").stat().st_size < 400_000
    browser.open(tmp_path / "report.html")
    assert "a sample of 40 of the 10,000 homes" in browser.text("#homes > .note")
    assert "the 40 most loaded of 500" in browser.text("#feeders > .note")
    assert browser.picker("feeder").first_selected_option.text == "f499"


def test_a_home_that_is_asked_for_comes_first(browser, folder):
    assert invoke("report", folder, "--home", "birch").exit_code == 0
    browser.open(folder / "report.html")
    assert "battery: power" in browser.charts("#homes")


def test_fleets_unknown_statuses_and_null_figures_are_shown(browser, folder):
    result = result_in(folder)
    nodes = {
        "central": result["nodes"]["central"],
        "town": result["nodes"]["street"] | {"role": "fleet", "import_limit_kw": [4, None] * 12},
        "depot": result["nodes"]["ash"] | {"role": "novel", "later_key": 1},
    }
    nulls = dict.fromkeys(["lower_bound", "relative_gap", "peak_to_average"])
    history = [each | nulls | {"levels": []} for each in result["history"]]
    edit_result(folder, status="novel", nodes=nodes, history=history, **nulls)
    schedules = folder / "schedules.csv"
    schedules.write_text(schedules.read_text().replace(",ash,", ",town-1,"))
    assert invoke("report", folder).exit_code == 0
    browser.open(folder / "report.html")
    assert browser.text("h1") == "Plan with status novel"
    assert "No lower bound is proven" in browser.text("main > .note")
    assert "Gap to the proven bound" not in browser.charts()
    assert "price at town" in browser.text("#homes")
    browser.picker("home").select_by_visible_text("birch")
    assert "price at the root" in browser.text("#homes")
    assert [option.text for option in browser.picker("feeder").options] == ["town", "depot"]
    assert browser.console() == []

"""Whole days under `replay`."""

import json

import numpy as np
import pytest
import yaml

from bidtree.topology.treefile.loader import RollingFile

from support import commands
from support.browser import chromium
from support.commands import write_tree
from support.operation import replayed
from support.paths import EXAMPLES, public_data


def test_the_example_beats_simpler_control_and_its_report_shows_it(tmp_path):
    done = commands.bidtree("replay", EXAMPLES / "week.yaml", "--days", 1, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    warm = json.loads((tmp_path / "replay.json").read_text())
    own, alone, none = (warm["controls"][key] for key in ("bidtree", "price_alone", "no_control"))
    assert own["overload_kwh"] < 0.01 < min(alone["overload_kwh"], none["overload_kwh"])
    assert own["generation_cost"] < none["generation_cost"]
    assert own["unmet_kwh"] < 0.01
    assert any(each["requested"] for each in warm["clearings"])
    cold, _ = replayed(tmp_path, EXAMPLES / "week.yaml", 1, None, warm=False)
    rounds = [np.mean([each["rounds"] for each in result["clearings"]]) for result in (warm, cold)]
    assert rounds[0] < rounds[1]
    with chromium() as browser:
        browser.open(tmp_path / "report.html")
        assert f"{own['generation_cost']:.2f}" in browser.text("#comparison")
        assert browser.charts()["Load at elm-street"]["coloured"] > 100
        assert browser.console() == []


@pytest.mark.parametrize(
    ("start", "days", "slots"),
    [("2019-11-18", 7, 168), ("2019-03-28", 4, 95), ("2019-10-24", 4, 97)],
)
def test_days_of_public_data_keep_the_limit_and_charge_each_stay_once(tmp_path, start, days, slots):
    (tmp_path / "data").symlink_to(public_data("data"))
    content = yaml.safe_load((EXAMPLES / "public-week.yaml").read_text())
    content["horizon"]["start"], content["market"]["gap"] = f"{start}T12:00", 1e-2
    result, rows = replayed(tmp_path, content, days, 1440)
    assert (len(result["times"]), result["controls"]["bidtree"]["runs"]) == (slots, days)
    assert result["controls"]["bidtree"]["overload_kwh"] < 0.01

    content["horizon"]["hours"], needs_kwh, charges_kwh = slots, [], []
    file = RollingFile(write_tree(tmp_path, content))
    for node in file.with_actual(file.at(0).horizon).root.children[0].children:
        car = next(device for device in node.actual_devices if device.name == "ev")
        load_kw = np.array([row["kw"] for row in rows[node.name, "ev"]])
        assert not load_kw[sum((n.most_kw for n in car.needs), np.zeros(slots)) == 0].any()
        # Stays that share a slot are judged together, and those that outlast the days not at all.
        groups = []
        for need in car.needs:
            own = set(np.flatnonzero(need.most_kw).tolist())
            before = groups.pop() if groups and groups[-1][0] & own else (set(), 0.0)
            groups.append((before[0] | own, before[1] + need.energy_kwh))
        for own, energy_kwh in groups:
            if slots - 1 not in own:
                needs_kwh.append(energy_kwh)
                charges_kwh.append(load_kw[list(own)].sum())
    # A brief, unannounced stay can meet a street that is full. What it then lacks is reported.
    missing_kwh = np.subtract(needs_kwh, charges_kwh)
    assert len(missing_kwh) >= 3
    assert missing_kwh.min() > -1e-4
    assert missing_kwh.sum() < result["controls"]["bidtree"]["unmet_kwh"] + 1e-3
    assert missing_kwh.sum() < 0.01 * sum(needs_kwh)

"""The report of a replay."""

from itertools import zip_longest

import numpy as np

from bidtree.agents.devices.controller import Label
from bidtree.agents.devices.registry import level_label
from bidtree.agents.settings.words import plural
from bidtree.scripts.report.bills import bills_section
from bidtree.scripts.report.charts import BLACK, BLUE, GREY, ORANGE, Across, Chart, Line, colour
from bidtree.scripts.report.markup import Html, figure, note, section, table, tag, warnings
from bidtree.scripts.report.overview import MOST_WARNINGS
from bidtree.scripts.report.page import Page
from bidtree.scripts.report.sampling import room_for, sample_of
from bidtree.topology.results.result import DeviceSchedule
from bidtree.topology.simulation.replay import Replay

_CONTROLS = {
    "no_control": ("No control", GREY),
    "price_alone": ("Price alone", ORANGE),
    "bidtree": ("bidtree", BLUE),
}
_FORESIGHT = "Perfect foresight"


def comparison(replay: Replay) -> list[list[str]]:
    money, has_tariffs = replay.first.currency, any(n.tariff for n in replay.first.root.walk())
    labels = [
        Label("generation_cost", "Generation cost", money, decimals=2),
        Label("energy_kwh", "Energy", "kWh"),
        Label("peak_kw", "Peak", "kW"),
        Label("overload_kwh", "Overload", "kWh"),
        Label("imbalance_kwh", "Imbalance", "kWh"),
        *replay.runs["bidtree"].counted(),
    ]
    if replay.runs["bidtree"].grids:
        labels += [
            Label("min_voltage_pu", "Lowest voltage", "pu", decimals=3),
            Label("max_voltage_pu", "Highest voltage", "pu", decimals=3),
            Label("max_loading_percent", "Highest loading", "%"),
            Label("grid_losses_kwh", "Losses", "kWh"),
        ]
    totals = [replay.runs[name].totals() for name in _CONTROLS]
    rows = [[str(each), *(figure(t[each.key], each.decimals) for t in totals)] for each in labels]
    if has_tariffs:
        costs = [replay.runs[name].tariff_cost() for name in _CONTROLS]
        rows.insert(1, [f"Tariffs ({money})", *map(figure, costs)])
    rows = [["", *(label for label, _ in _CONTROLS.values())], *rows]
    if foresight := replay.foresight:
        energy_kwh = replay.period.step_h * float(foresight.load_kw.sum())
        paid = [foresight.generation_cost, *[foresight.tariff_cost] * has_tariffs]
        own = [_FORESIGHT, *map(figure, paid), figure(energy_kwh, 1)]
        rows = [[*row, cell] for row, cell in zip_longest(rows, own, fillvalue="")]
    return rows


def rounds_sentence(replay: Replay) -> str:
    rounds, count = sum(each.rounds for each in replay.clearings), len(replay.clearings)
    requested = sum(each.requested for each in replay.clearings)
    on_request = f" ({requested:,} on request)" if requested else ""
    return (
        f"{plural(count, 'clearing')}{on_request}, started {'warm' if replay.warm else 'cold'}, "
        f"took {plural(rounds, 'round')}: {rounds / count:.1f} each."
    )


def replay_html(replay: Replay) -> str:
    period, price_unit = replay.period, f"{replay.first.currency}/kWh"
    page = Page([*period.times, period.end])
    span = f"{period.start:%Y-%m-%d %H:%M} to {period.end:%Y-%m-%d %H:%M}"
    price = Line("wholesale price", replay.wholesale_per_kwh, BLUE, "steps")
    feeders = {
        name: page.charts(_loads(replay, name))
        for name in list(replay.limits_kw)[1 : 1 + room_for(period.slots)]
    }
    sample = sample_of(replay.runs["bidtree"].schedules(), period.slots)
    homes = {name: _home(page, devices) for name, devices in sample.homes.items()}
    rounds = Line("rounds", [each.rounds for each in replay.clearings], BLUE, "bars")
    bills = [replay.runs[name].bills() for name in _CONTROLS]
    across = Across("clearing", np.arange(1.0, len(replay.clearings) + 1))
    return page.html(
        f"bidtree: replay from {period.start:%Y-%m-%d}",
        tag(
            "header",
            tag("h1", "Replay"),
            tag("p", f"{span}. {rounds_sentence(replay)}"),
            class_="" if replay.warnings else "good",
        ),
        warnings(replay.warnings[:MOST_WARNINGS]),
        section(
            "comparison",
            "Three ways to run the same homes",
            table(comparison(replay)),
            note(
                "With no control, cars charge on arrival, appliances start at once, thermostats "
                "hold one temperature and batteries rest. On the price alone, each home plans as "
                "often as bidtree does, for the wholesale price and its tariffs, and without "
                "regard to limits. "
                "Cars and stores may end at different levels, so compare the energy as well. "
                "Peak and overload are of the power at each instant; the charts show slots' means."
            ),
            note("Perfect foresight is one plan for the whole period, from what really happened.")
            if replay.foresight
            else "",
        ),
        bills_section(
            [f"{label} ({replay.first.currency})" for label, _ in _CONTROLS.values()],
            {home: [each[home] for each in bills] for home in bills[0]},
            "replay.json",
        ),
        section("load", "Load", page.charts(_loads(replay, replay.first.root.name))),
        section(
            "price", "Price", page.charts(Chart("Before the tree's load", [price], price_unit))
        ),
        section("feeders", "Feeders", page.picker("feeder", "Feeder", feeders)) if feeders else "",
        section(
            "homes",
            "What the homes did under bidtree",
            note(f"{len(homes):,} of {plural(sample.out_of, 'home')}; schedules.csv has all."),
            page.picker("home", "Home", homes),
        ),
        section(
            "rounds",
            "Rounds",
            page.charts(Chart("In each clearing", [rounds], "rounds", across=across)),
        ),
    )


def _loads(replay: Replay, node: str) -> Chart:
    lines = [
        Line(label, replay.runs[name].node_kw[node], shade, "steps")
        for name, (label, shade) in _CONTROLS.items()
    ]
    if np.isfinite(limit_kw := replay.limits_kw[node]).any():
        lines.append(Line("import limit", limit_kw, BLACK, "steps", dashed=True))
    return Chart(f"Load at {node}", lines, "kW")


def _home(page: Page, devices: list[DeviceSchedule]) -> Html:
    powers = [Line(each.device, each.kw, colour(n), "steps") for n, each in enumerate(devices)]
    charts = [Chart("Power", powers, "kW")]
    levels: dict[Label, list[Line]] = {}
    for n, each in enumerate(devices):
        for key, values in each.states.items():
            line = Line(each.device, values, colour(n))
            levels.setdefault(level_label(key, each.labels), []).append(line)
    for label, lines in levels.items():
        title = label.words[:1].upper() + label.words[1:]
        charts.append(Chart(title, lines, label.unit, scale="fitted"))
    return page.charts(*charts)

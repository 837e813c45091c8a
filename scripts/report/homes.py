"""A chosen home's devices against its price: the paper's figures 3 and 4."""

from collections.abc import Iterator

from bidtree.agents.devices.registry import level_label
from bidtree.scripts.report.charts import BLACK, BLUE, RED, Chart, Line
from bidtree.scripts.report.markup import Html, figure, join, note, section, tag
from bidtree.scripts.report.page import Page
from bidtree.scripts.report.sampling import Sample
from bidtree.scripts.report.view import PlanView
from bidtree.topology.results.result import DeviceSchedule

MOST_DEVICES = 12


def homes(page: Page, plan: PlanView, sample: Sample) -> Html:
    if not sample.homes:
        return section("homes", "Homes", note("No schedules were kept, so no home can be shown."))
    options = {name: _home(page, plan, name, devices) for name, devices in sample.homes.items()}
    # The schedules at hand may be only some of a fleet's.
    total = max([sample.out_of, *(node.homes for node in plan.nodes.values())])
    limits: str = ""
    if len(options) < total:
        limits = note(
            f"This page holds a sample of {len(options):,} of the {total:,} homes. "
            "To see another, run ",
            tag("code", "bidtree report DIR --home NAME"),
            ".",
        )
    return section("homes", "Homes", limits, page.picker("home", "Home", options))


def _home(page: Page, plan: PlanView, name: str, devices: list[DeviceSchedule]) -> Html:
    facts = []
    if node := plan.nodes.get(name):
        net_kwh = float(node.load_kw.sum()) * plan.step_minutes / 60
        facts += [f"Below {node.parent}.", balance(net_kwh, node.payment, node.bill, plan.currency)]
        if node.unmet_kwh:
            facts.append(f"{figure(node.unmet_kwh)} kWh of its charging cannot be met.")
    if len(devices) > MOST_DEVICES:
        facts.append(f"The first {MOST_DEVICES} of its {len(devices):,} devices are shown.")
    price = _price(plan, name)
    # Devices with a state come first, which keeps each one's two charts side by side.
    shown = sorted(devices[:MOST_DEVICES], key=lambda device: not device.states)
    charts = [chart for device in shown for chart in _charts(device, price, plan.price_unit)]
    return join(note(" ".join(facts)), page.charts(*charts))


def balance(net_kwh: float, payment: float, bill: float | None, currency: str) -> str:
    """Prices differ by slot and by direction, so energy and money may go opposite ways."""
    feeds_in, earns = round(net_kwh, 1) < 0, round(payment, 2) < 0
    opposed = feeds_in != earns and round(net_kwh, 1) and round(payment, 2)
    words = (
        f"It {'feeds in' if feeds_in else 'draws'} a net {figure(abs(net_kwh), 1)} kWh, "
        f"{'but' if opposed else 'and'} at its local prices it {'earns' if earns else 'pays'} "
        f"{figure(abs(payment))} {currency}."
    )
    if bill is None:
        return words
    credit = "a credit of " * (round(bill, 2) < 0)
    return f"{words} Its bill is {credit}{figure(abs(bill))} {currency}."


def _price(plan: PlanView, home: str) -> Line:
    """A fleet's homes are not nodes; their names begin with the fleet's."""
    label, price_per_kwh = "price at the root", plan.price_per_kwh
    if home in plan.nodes:
        label, price_per_kwh = "price at this home", plan.nodes[home].price_per_kwh
    else:
        beginnings = (home[:length] for length in range(len(home) - 1, 0, -1))
        for name in beginnings:
            if name in plan.nodes and plan.nodes[name].role == "fleet":
                label, price_per_kwh = f"price at {name}", plan.nodes[name].price_per_kwh
                break
    return Line(label, price_per_kwh, BLACK, "steps", dashed=True, right=True)


def _charts(device: DeviceSchedule, price: Line, price_unit: str) -> Iterator[Chart]:
    right = f"price ({price_unit})"
    # A solver leaves traces of a milliwatt, which would fill the chart of an idle device.
    power = Line("power", device.kw.round(4), BLUE, "area")
    yield Chart(f"{device.device}: power", [power, price], "power (kW)", right)
    for key, values in device.states.items():
        label = level_label(key, device.labels)
        lines = [Line(label.words, values.round(4), RED), price]
        yield Chart(f"{device.device}: {label.words}", lines, str(label), right, scale="fitted")

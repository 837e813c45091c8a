"""The clearing round by round: the paper's figures 7 and 8, and where the time went."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from bidtree.agents.market.figures import Level, Round
from bidtree.scripts.report.charts import BLACK, BLUE, GREY, RED, Across, Chart, Line, colour
from bidtree.scripts.report.markup import Html, figure, join, note, section, table
from bidtree.scripts.report.page import Page
from bidtree.scripts.report.view import PlanView

MOST_ROUNDS = 1_000


def lengths_s(history: Sequence[Round]) -> list[float]:
    return [float(each) for each in np.diff([each.seconds for each in history], prepend=0.0)]


def by_level(history: Sequence[Round]) -> dict[int, list[Level]]:
    levels = defaultdict(list)
    for round_ in history:
        for level in round_.levels:
            levels[level.level].append(level)
    return levels


def convergence(page: Page, plan: PlanView) -> Html:
    if not plan.history:
        return join()
    shown = [plan.history[n] for n in _shown(plan.history)]
    across, money = Across("round", [each.round for each in shown]), plan.currency

    def line(label: str, key: str, colour: str, right: bool = False) -> Line:
        # Two lines often coincide, so the black one is dashed and lets the other show.
        values = [getattr(each, key) for each in shown]
        return Line(label, values, colour, dashed=colour == BLACK, right=right)

    gap = [line("relative gap", "relative_gap", BLUE)]
    costs = [line("generation cost", "generation_cost", RED), line("payment", "payment", BLACK)]
    ratios = [
        line("load", "peak_to_average", BLUE),
        line("price", "price_peak_to_average", BLACK),
    ]
    deviations = [
        line("load", "load_deviation_kw", BLUE),
        line("price", "price_deviation_per_kwh", BLACK, right=True),
    ]
    price = f"price ({plan.price_unit})"
    charts = page.charts(
        Chart("Gap to the proven bound", gap, "gap / generation cost", across=across, scale="log"),
        Chart("Generation cost and payment", costs, f"amount ({money})", across=across),
        Chart("Peak-to-average ratio", ratios, "peak / average", across=across),
        Chart("Standard deviation over the slots", deviations, "load (kW)", price, across),
    )
    words = "The best plan known after each round."
    if len(shown) < len(plan.history):
        words += f" {len(shown):,} of the {len(plan.history):,} rounds are drawn."
    if any(each.relative_gap is None for each in shown):
        words += " There is no gap until every node has answered in the same round."
    return section("rounds", "Round by round", note(words), charts)


def timing(page: Page, plan: PlanView) -> Html:
    levels = by_level(plan.history)
    if not levels:
        return join()
    shown = _shown(plan.history)
    parts_ms: dict[str, list[float]] = defaultdict(lambda: [0.0] * len(shown))
    for column, n in enumerate(shown):
        for level in plan.history[n].levels:
            if level.level:
                parts_ms[f"level {level.level} wire"][column] = 1000 * level.wire_s
            name = f"level {level.level}" if level.level else "root"
            parts_ms[f"{name} computing"][column] = 1000 * level.computing_s
    whole_ms = 1000 * np.array(lengths_s(plan.history))[shown]
    rest_ms = np.maximum(whole_ms - np.sum(list(parts_ms.values()), axis=0), 0.0)
    bars = [Line(name, ms, colour(n), "bars") for n, (name, ms) in enumerate(parts_ms.items())]
    bars.append(Line("other waiting", rest_ms, GREY, "bars"))
    across = Across("round", [plan.history[n].round for n in shown])
    headings = [
        "Level",
        "Processes",
        "Computing (ms)",
        "Wire (ms)",
        "Waiting (ms)",
        "Bytes down",
        "Bytes up",
        "Messages",
        "Most often slowest",
    ]
    return section(
        "timing",
        "Where the time went",
        note(
            "Each bar follows the slowest child from the root down. Wire is the time on that "
            "child's link, both ways, with repeats and any wait for a processor. Other waiting "
            "includes the wait for a node that did not answer."
        ),
        page.charts(Chart("Time of each round", bars, "time (ms)", across=across)),
        note("Means per round. Traffic is that of all links between a level and the one above."),
        table([headings, *(_row(number, each) for number, each in levels.items())]),
    )


def _shown(history: Sequence[Round]) -> list[int]:
    count = len(history)
    return [round(each) for each in np.linspace(0, count - 1, min(count, MOST_ROUNDS))]


def _row(number: int, rounds: list[Level]) -> list[str]:
    def mean(key: str, factor: float = 1, places: int = 0) -> str:
        applies = number or key in ("computing_s", "waiting_s")
        return figure(factor * fmean(getattr(r, key) for r in rounds) if applies else None, places)

    slowest = Counter(each.slowest for each in rounds if each.slowest and number).most_common(1)
    return [
        str(number or "root"),
        f"{rounds[0].processes:,}",
        *(mean(key, 1000, 1) for key in ("computing_s", "wire_s", "waiting_s")),
        mean("bytes_down"),
        mean("bytes_up"),
        mean("messages", places=1),
        slowest[0][0] if slowest else "-",
    ]

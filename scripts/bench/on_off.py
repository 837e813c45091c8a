"""How close the market comes to the exact optimum with on/off devices."""

from collections.abc import Iterator
from statistics import median

import bidtree
from bidtree.scripts.bench.on_off_trees import SHAPES
from bidtree.scripts.bench.suites import Bench, Finding, Measurement

_TREES, _TRACE_KWH = 20, 1e-3


def excess_over_solve(bench: Bench) -> Iterator[Finding]:
    """Seeded trees of four homes with on/off devices, against the exact optimum from solve."""
    for shape, content in SHAPES.items():
        percents, rounds, overloaded = [], [], 0
        for seed in range(bench.sized(_TREES)):
            tree = bidtree.load(bench.written(content(seed)))
            result, exact = bidtree.run(tree, schedules=False), bidtree.solve(tree)
            excess = (result.objective - exact.objective) / max(abs(exact.generation_cost), 1)
            percents.append(100 * excess)
            rounds.append(result.rounds)
            overloaded += _overload_kwh(result) > _overload_kwh(exact) + _TRACE_KWH
        yield f"{shape}: {len(rounds)} trees, of which {overloaded} have more overload than solve's"
        yield Measurement(f"{shape}: median % above solve", median(percents))
        yield Measurement(f"{shape}: worst % above solve", max(percents))
        yield Measurement(f"{shape}: median rounds", median(rounds))
        yield Measurement(f"{shape}: most rounds", max(rounds))


def _overload_kwh(result: bidtree.Result) -> float:
    return sum(node.overload_kwh for node in result.nodes.values())

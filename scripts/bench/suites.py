"""The benchmarks. Each yields timings, the ratios between them, and sentences."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

import bidtree
from bidtree.scripts.bench import instances
from bidtree.scripts.bench.measure import measured
from bidtree.topology.errors import RunError

PEERS = {"pypsa": "PyPSA", "home_energy_optimizer": "home-energy-optimizer"}
GRID_AGREEMENT = 2e-3
"""`run` and `solve` each make their own linear model of a grid, so their objectives differ more."""


@dataclass(frozen=True)
class Timing:
    instance: str
    contender: str
    seconds: float
    peak_mb: float
    objective: float
    rounds: int | None = None


@dataclass(frozen=True)
class Measurement:
    measure: str
    value: float


Finding = Timing | Measurement | str
Race = dict[str, Timing | None]
"""By contender. None stands for a run that was stopped at the time limit."""


@dataclass
class Bench:
    folder: Path
    share: float
    """Scales every size."""
    within_s: float
    repeats: int
    trees: tuple[Path, ...] = ()

    def sized(self, count: int) -> int:
        return max(2 * round(count * self.share / 2), 2)

    def written(self, content: instances.Content) -> Path:
        path = self.folder / "tree.yaml"
        path.write_text(json.dumps(content))
        return path

    def own(self, instance: str, command: str, tree: Path, *options: str) -> Timing | None:
        out = self.folder / "out"
        line = [sys.executable, "-m", "bidtree", command, tree, "--out", out, *options]
        if (usage := self._median(line)) is None:
            return None
        result = json.loads((out / "result.json").read_text())
        if result["status"] != "optimal":
            raise RunError(f"{command} ended {result['status']} on {instance}")
        rounds = result["rounds"] or None
        return Timing(instance, command, usage.seconds, usage.peak_mb, result["objective"], rounds)

    def race(self, instance: str, tree: Path) -> Race:
        return {command: self.own(instance, command, tree) for command in ("run", "solve")}

    def peer(self, instance: str, module: str, arrays: Path) -> Timing | None:
        script = Path(__file__).with_name("peers.py")
        if (usage := self._median([sys.executable, "-P", script, module, arrays])) is None:
            return None
        objective = float(usage.output.split()[-1])
        return Timing(instance, PEERS[module], usage.seconds, usage.peak_mb, objective)

    def _median(self, command: list[Any]) -> Any:
        """Short runs are noisy, so those are repeated."""
        usages = [measured(command, self.within_s)]
        if usages[0] and usages[0].seconds < 5:
            usages += [measured(command, self.within_s) for _ in range(self.repeats - 1)]
        finished = sorted(filter(None, usages), key=lambda usage: usage.seconds)
        return finished[len(finished) // 2] if finished else None


def agreed(timings: Race, instance: str, gap: float) -> Iterator[Finding]:
    """The timings, once their objectives are seen to agree."""
    objectives = [timing.objective for timing in timings.values() if timing]
    if objectives and max(objectives) - min(objectives) > gap * max(map(abs, objectives)):
        raise RunError(f"the objectives differ on {instance}: {objectives}")
    for contender, timing in timings.items():
        yield timing or f"{instance}: {contender} was stopped at the time limit"


def _lead(races: dict[int, Race], other: str) -> Iterator[Finding]:
    def leads(race: Race) -> bool:
        own, theirs = race["run"], race[other]
        return own is not None and (theirs is None or own.seconds < theirs.seconds)

    sizes = [size for size, race in races.items() if other in race]
    behind = [size for size in sizes if not leads(races[size])]
    if ahead := [size for size in sizes if size > max(behind, default=0)]:
        losses = f"behind at {behind[-1]:,}, and " if behind else ""
        yield f"run is {losses}ahead of {other} from {ahead[0]:,}"
    elif behind:
        yield f"run is behind {other} up to {behind[-1]:,}, the largest size tried"


def ratio(measure: str, top: Timing | None, bottom: Timing | None) -> Iterator[Finding]:
    if top and bottom:
        yield Measurement(measure, top.seconds / bottom.seconds)


def against_solve(bench: Bench) -> Iterator[Finding]:
    """Two fleets by `run` and by `solve`, with all schedules written."""
    races = {}
    for homes in map(bench.sized, (100, 400, 1000, 4000)):
        name, tree = f"{homes:,} homes", bench.written(instances.fleets(homes, 2, 1e-4))
        races[homes] = bench.race(name, tree)
        yield from agreed(races[homes], name, 1e-4)
    yield from _lead(races, "solve")
    own, whole = races[homes]["run"], races[homes]["solve"]
    yield from ratio(f"time of solve / run, {name}", whole, own)
    if own and whole:
        yield Measurement(f"memory of run / solve, {name}", own.peak_mb / whole.peak_mb)


def against_peers(bench: Bench) -> Iterator[Finding]:
    """Cars under one limit, by `run`, `solve`, PyPSA and home-energy-optimizer."""
    largest = {"pypsa": bench.sized(20_000), "home_energy_optimizer": bench.sized(1000)}
    for module in [module for module in largest if not find_spec(module)]:
        del largest[module]
        yield f"{PEERS[module]} is not installed; the extra `bench` brings it"
    races = {}
    for cars in map(bench.sized, (100, 1000, 5000, 20_000)):
        name, content, arrays = f"{cars:,} cars", instances.cars(cars), bench.folder / "cars.npz"
        instances.save_cars(content, arrays)
        tree = bench.written(content)
        races[cars] = bench.race(name, tree)
        races[cars] |= {
            PEERS[m]: bench.peer(name, m, arrays) for m in largest if cars <= largest[m]
        }
        yield from agreed(races[cars], name, 2e-4)
    for other in ("solve", *PEERS.values()):
        yield from _lead(races, other)
    for module, cars in largest.items():
        measure = f"time of {PEERS[module]} / run, {cars:,} cars"
        yield from ratio(measure, races[cars][PEERS[module]], races[cars]["run"])


def kernel(bench: Bench) -> Iterator[Finding]:
    """The compiled kernel beside one HiGHS call for each device."""
    from bidtree.agents.devices.engine import compile_kernel
    from bidtree.agents.hosted.cohorts import Cohort, Cohorts
    from bidtree.agents.hosted.rows import PriceRows
    from bidtree.agents.market.pool import net_cost

    compile_kernel()
    tree = bidtree.from_dict(instances.fleets(bench.sized(20_000), 1, 1e-4))
    node, price = tree.root.children[0], tree.supply.sources[0].price_per_kwh
    assert node.fleet is not None
    cohorts = Cohorts([Cohort(node, range(node.fleet.homes))], tree.market)
    asked = PriceRows(1, (0, 0), np.zeros(1, np.intp), price[None])
    own_s = min(_seconds(lambda: cohorts.bid(asked)) for _ in range(7)) / node.fleet.homes

    homes, highs_s, least = min(node.fleet.homes, 100), 0.0, 0.0
    for group in node.fleet.devices_of(0, homes):
        for device in group.devices() if group.name != "load" else ():
            program = bidtree.Program()
            program.minimise(device.constrain(program) * price)
            call = _highs_call(program)
            highs_s += _seconds(call)
            least += call() - net_cost(device.bid(price), price, 1.0)
    if abs(least) > 1e-6 * homes:
        raise RunError(f"the kernel and HiGHS differ by {least}")
    yield f"a home and price vector: {own_s * 1e6:.2f} µs, by HiGHS {highs_s / homes * 1e6:,.0f} µs"
    yield Measurement("time of HiGHS / kernel", highs_s / homes / own_s)


def _highs_call(program: bidtree.Program) -> Callable[[], float]:
    """A device's linear program, with the matrices ready so that only the call is timed."""
    from scipy.optimize import linprog

    def dense(expression: bidtree.Linear) -> Any:
        matrix = np.zeros((len(expression), program.size))
        np.add.at(matrix, (expression.rows, expression.columns), expression.factors)
        return matrix

    equal, at_most, costs, _ = program.parts()
    sides = dense(at_most), -at_most.constant, dense(equal), -equal.constant
    slope, constant = dense(costs).sum(axis=0), float(costs.constant.sum())
    return lambda: float(linprog(slope, *sides, bounds=(None, None)).fun or 0.0) + constant


def _seconds(work: Callable[[], object]) -> float:
    started_s = time.perf_counter()
    work()
    return time.perf_counter() - started_s


def million(bench: Bench) -> Iterator[Finding]:
    """100,000 and 1,000,000 homes in two fleets to a gap of 1e-3; 200,000 in one and in two."""
    timings = []
    for homes, count in ((100_000, 2), (1_000_000, 2), (200_000, 1), (200_000, 2)):
        name = f"{bench.sized(homes):,} homes in {count} fleet{'s' * (count > 1)}"
        tree = bench.written(instances.fleets(bench.sized(homes), count, 1e-3))
        timings.append(bench.own(name, "run", tree, "--schedules", "none"))
        yield from agreed({"run": timings[-1]}, name, 1e-3)
    small, large, one, two = timings
    yield from ratio("time of ten times the homes", large, small)
    if large:
        yield Measurement(f"GB for {large.instance}", large.peak_mb / 1000)
    yield from ratio("time of one fleet / two", one, two)


def round_trip(bench: Bench) -> Iterator[Finding]:
    """A round of `paper` with 32 home processes, beside a bare pyzmq echo."""
    from bidtree.scripts.bench.echo import echo_s

    homes = bench.sized(32)
    result = bidtree.run(bidtree.from_dict(instances.street(homes, method="paper", max_rounds=40)))
    own_s = float(np.median(np.diff([round_.seconds for round_ in result.history])))
    root_s = median(round_.levels[0].computing_s for round_ in result.history)
    bare_s = echo_s(homes, round(max(node.bytes_up_per_round for node in result.nodes.values())))
    yield (
        f"{homes} homes: a round takes {own_s * 1e3:.1f} ms, of which {root_s * 1e3:.1f} ms in the "
        f"root's master; an echo takes {bare_s * 1e3:.2f} ms"
    )
    yield Measurement("time of a round / echo", own_s / bare_s)


def home_memory(bench: Bench) -> Iterator[Finding]:
    """A deployed home with a limit, over 1,000 clearings of 5 rounds."""
    from bidtree.scripts.bench.endurance import home_memory_mb

    sizes_mb, journal_bytes = home_memory_mb(bench.folder / "bundles", bench.sized(1000), rounds=5)
    early_mb = sizes_mb[len(sizes_mb) // 10]
    yield (
        f"{early_mb:.1f} MB after clearing {len(sizes_mb) // 10 + 1}, {sizes_mb[-1]:.1f} MB after "
        f"clearing {len(sizes_mb):,}; the journal has {journal_bytes / 1000:.0f} kB"
    )
    yield Measurement("MB resident in a home", max(sizes_mb))
    yield Measurement("memory at the end / early on", sizes_mb[-1] / early_mb)


def given_trees(bench: Bench) -> Iterator[Finding]:
    """Each `--tree`, by `run` and by `solve`."""
    for tree in bench.trees:
        race = bench.race(tree.name, tree)
        loaded = bidtree.load(tree)
        has_grid = any(node.grid for node in loaded.root.walk())
        yield from agreed(race, tree.name, 2 * loaded.market.gap + 1e-6 + has_grid * GRID_AGREEMENT)
        yield from ratio(f"time of run / solve, {tree.name}", race["run"], race["solve"])


SUITES: dict[str, Callable[[Bench], Iterator[Finding]]] = {
    "solve": against_solve,
    "peers": against_peers,
    "kernel": kernel,
    "million": million,
    "round": round_trip,
    "memory": home_memory,
    "trees": given_trees,
}

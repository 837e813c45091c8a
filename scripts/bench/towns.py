"""Benchmarks on trees shaped like real grids: a limit on every street, and a fuse in every home."""

from collections.abc import Iterator
from importlib.util import find_spec

from bidtree.scripts.bench import instances
from bidtree.scripts.bench.suites import Bench, Finding, Measurement, agreed, ratio


def against_solve(bench: Bench) -> Iterator[Finding]:
    """Homes in streets of 25 under substations, by `run` and by `solve`, all schedules written."""
    for size, fuse_kw in ((200, 9.0), (1000, None), (5000, None)):
        homes = bench.sized(size)
        name = f"{homes:,} homes" + " with fuses" * bool(fuse_kw)
        race = bench.race(name, bench.written(instances.town(homes, 1e-4, fuse_kw=fuse_kw)))
        yield from agreed(race, name, 1e-4)
        yield from ratio(f"time of solve / run, {name}", race["solve"], race["run"])


def city(bench: Bench) -> Iterator[Finding]:
    """10,000 and 100,000 homes in streets of 25, to a gap of 1e-3."""
    timings = []
    for homes in map(bench.sized, (10_000, 100_000)):
        name, tree = f"{homes:,} homes", bench.written(instances.town(homes, 1e-3))
        timings.append(bench.own(name, "run", tree, "--schedules", "none"))
        yield from agreed({"run": timings[-1]}, name, 1e-3)
    small, large = timings
    yield from ratio("time of ten times the homes", large, small)
    if large:
        yield Measurement(f"GB for {large.instance}", large.peak_mb / 1000)


def against_pypsa(bench: Bench) -> Iterator[Finding]:
    """10,000 cars in streets of 25 with limits, by `run` and by PyPSA."""
    if not find_spec("pypsa"):
        yield "PyPSA is not installed; the extra `bench` brings it"
        return
    cars = bench.sized(10_000)
    name, content, arrays = (
        f"{cars:,} cars",
        instances.cars_in_streets(cars),
        bench.folder / "cars.npz",
    )
    instances.save_cars(content, arrays)
    own = bench.own(name, "run", bench.written(content), "--schedules", "none")
    theirs = bench.peer(name, "pypsa", arrays)
    yield from agreed({"run": own, "PyPSA": theirs}, name, 2e-4)
    yield from ratio(f"time of PyPSA / run, {name}", theirs, own)

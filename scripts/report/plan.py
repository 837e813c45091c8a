"""The report of one plan, from a result in hand or from its folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from bidtree.scripts.report.bills import bills
from bidtree.scripts.report.feeders import feeders
from bidtree.scripts.report.grid_layout import Layouts, read_layouts
from bidtree.scripts.report.grids import grids
from bidtree.scripts.report.homes import homes
from bidtree.scripts.report.overview import heading, overview, profiles
from bidtree.scripts.report.page import Page
from bidtree.scripts.report.rounds import convergence, timing
from bidtree.scripts.report.sampling import Sample, sample_of
from bidtree.scripts.report.stored import read_plan, read_sample
from bidtree.scripts.report.view import PlanView
from bidtree.topology.results.result import Result


def write_report(result: Result, file: TextIO, layouts: Layouts | None = None) -> None:
    sample = sample_of(result.schedules, len(result.times))
    file.write(_html(PlanView.model_validate(result), sample, layouts or Layouts()))


def report_of_folder(folder: Path, wanted_homes: Sequence[str] = ()) -> str:
    plan = read_plan(folder / "result.json")
    has_grid = any(node.grid for node in plan.nodes.values())
    layouts = read_layouts(folder / "grids.json") if has_grid else Layouts()
    return _html(plan, read_sample(folder / "schedules.csv", plan, wanted_homes), layouts)


def _html(plan: PlanView, sample: Sample, layouts: Layouts) -> str:
    page = Page(plan.edges)
    return page.html(
        f"bidtree: {heading(plan)}, {plan.times[0]:%Y-%m-%d}",
        overview(plan),
        grids(page, plan, layouts),
        homes(page, plan, sample),
        bills(plan),
        profiles(page, plan),
        convergence(page, plan),
        feeders(page, plan),
        timing(page, plan),
    )

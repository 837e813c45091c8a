"""One HTML file that holds its own styles, scripts and data."""

import json
from base64 import b64encode
from collections.abc import Mapping, Sequence
from datetime import datetime
from hashlib import sha256
from importlib.metadata import version
from importlib.resources import files
from math import isfinite
from string import Template
from typing import Any

import numpy as np

from bidtree.scripts.report.charts import Chart, Values
from bidtree.scripts.report.markup import Html, join, tag

SIGNIFICANT_DIGITS = 5


class Page:
    """Gathers the charts' data while the markup is put together."""

    def __init__(self, edges: Sequence[datetime] = ()) -> None:
        """`edges` are the slots' boundaries, for charts over time."""
        self._edges = edges
        self._charts: list[dict[str, Any]] = []
        self._series: dict[tuple[float | None, ...], int] = {}

    def charts(self, *charts: Chart) -> Html:
        """Charts side by side. Those with nothing to draw are left out."""
        figures = [self._figure(chart) for chart in charts if _has_values(chart)]
        return tag("div", *figures, class_="charts")

    def picker(self, name: str, label: str, options: Mapping[str, Html]) -> Html:
        """Shows one of the options at a time, and draws its charts only then."""
        select = tag("select", *(tag("option", each) for each in options), id=name)
        templates = (tag("template", content) for content in options.values())
        chosen = tag("div", class_="chosen")
        return tag(
            "div", tag("label", label, for_=name), select, chosen, *templates, class_="picker"
        )

    def html(self, title: str, *body: str) -> str:
        data = {
            # The clock is written out here, so that the browser's zone plays no part.
            "edges": [edge.isoformat(timespec="minutes") for edge in self._edges],
            "series": list(self._series),
            "charts": self._charts,
        }
        notice = f"/* This page includes uPlot.\n\n{_packaged('vendor/LICENSE')}*/"
        script = f"{notice}\n{_packaged('vendor/uPlot.iife.min.js')}\n{_packaged('page.js')}"
        return Template(_packaged("page.html")).substitute(
            title=join(title),
            version=join(version("bidtree")),
            style=f"{_packaged('vendor/uPlot.min.css')}\n{_packaged('page.css')}",
            body=join(*body),
            # With no `<` in it, no name can end the element that holds the data.
            data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
            script=script,
            script_hash=b64encode(sha256(script.encode()).digest()).decode(),
        )

    def _figure(self, chart: Chart) -> Html:
        lines = [
            vars(line)
            | {
                "values": self._stored(line.values),
                "spread": line.spread and [self._stored(each) for each in line.spread],
            }
            for line in chart.lines
        ]
        across = chart.across and vars(chart.across) | {"values": self._stored(chart.across.values)}
        self._charts.append(vars(chart) | {"lines": lines, "across": across})
        number = str(len(self._charts) - 1)
        return tag("figure", tag("figcaption", chart.title), data_chart=number)

    def _stored(self, values: Values) -> int:
        """A series that many charts share, such as a price, is stored once."""
        rounded = tuple(
            float(f"{value:z.{SIGNIFICANT_DIGITS}g}") if isfinite(value) else None
            for value in np.asarray(values, dtype=float).tolist()
        )
        return self._series.setdefault(rounded, len(self._series))


def _has_values(chart: Chart) -> bool:
    least = 0.0 if chart.scale == "log" else -np.inf
    return any((np.asarray(line.values, dtype=float) > least).any() for line in chart.lines)


def _packaged(name: str) -> str:
    return files("bidtree.scripts.report").joinpath(name).read_text(encoding="utf-8")

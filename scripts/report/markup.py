"""Pieces of HTML. Every `str` is escaped; only `Html` passes as it is."""

from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Text that is markup already."""


def join(*parts: str) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def tag(name: str, *content: str, **attributes: str) -> Html:
    """`class_` gives `class`, and `data_chart` gives `data-chart`."""
    written = "".join(
        f' {key.strip("_").replace("_", "-")}="{escape(value)}"'
        for key, value in attributes.items()
    )
    return Html(f"<{name}{written}>{join(*content)}</{name}>")


def section(name: str, heading: str, *content: str) -> Html:
    return tag("section", tag("h2", heading), *content, id=name)


def note(*text: str) -> Html:
    return tag("p", *text, class_="note")


def table(rows: Sequence[Sequence[str]]) -> Html:
    """The first row holds the headings. A wide table scrolls, so that the page need not."""
    head = tag("tr", *(tag("th", cell, scope="col") for cell in rows[0]))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows[1:])
    whole = tag("table", tag("thead", head), tag("tbody", *body))
    return tag("div", whole, class_="scrolls", tabindex="0")


def warnings(sentences: Sequence[str], shown: int = 5) -> Html:
    def items(some: Iterable[str]) -> Html:
        return tag("ul", *(tag("li", each) for each in some))

    if not sentences:
        return join()
    rest = sentences[shown:]
    folded = tag("details", tag("summary", "More warnings"), items(rest)) if rest else ""
    return tag("div", tag("h2", "Warnings"), items(sentences[:shown]), folded, id="warnings")


def figure(value: float | None, places: int = 2) -> str:
    return "-" if value is None else f"{value:z,.{places}f}"

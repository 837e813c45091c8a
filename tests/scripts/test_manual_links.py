"""Every link in the manual, and every pointer to it from the source, leads somewhere."""

import re
from collections import Counter

import pytest

from support.paths import PROJECT

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").rglob("*.md"))]
SOURCES = [
    path
    for folder in ("agents", "protocol", "scripts", "topology", "examples")
    for path in sorted((PROJECT / folder).rglob("*"))
    if path.suffix in (".py", ".yaml", ".toml", ".html")
]


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text("utf-8"))


def anchors(page):
    """As GitHub makes them of the headings: a repeated one gets a number."""
    headings = re.findall(r"(?m)^#+ +(.*)", prose(page))
    words = (re.sub(r"\]\(.*?\)", "", heading).strip().lower() for heading in headings)
    counts = Counter(re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in words)
    return {f"{name}-{n}" if n else name for name in counts for n in range(counts[name])}


def leads_somewhere(target, start):
    """`start` is the page that holds the link, or the folder that the path is relative to."""
    name, _, anchor = target.partition("#")
    path = ((start if start.is_dir() else start.parent) / name) if name else start
    return path.exists() and (not anchor or anchor in anchors(path))


def broken_links(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    targets = re.findall(r"\]\(([^)\s]+)", text) + re.findall(r"(?m)^\[[^\]]+\]: +(\S+)", text)
    relative = [target for target in targets if not re.match(r"[a-z]+:", target)]
    return [target for target in relative if not leads_somewhere(target, page)]


def broken_pointers(file):
    targets = re.findall(r"\bdocs/[\w/.-]*\w(?:#[\w-]+)?", file.read_text("utf-8"))
    return [target for target in targets if not leads_somewhere(target, PROJECT)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(PROJECT)))
def test_a_pages_links_and_anchors_exist(page):
    assert broken_links(page) == []


def test_the_pages_that_the_source_points_to_exist():
    assert {file: broken for file in SOURCES if (broken := broken_pointers(file))} == {}


def test_what_is_broken_is_found(tmp_path):
    (tmp_path / "a.md").write_text("# `run` and solve\n## Twice\n## Twice\n```\n# comment\n```\n")
    sound = ["a.md", "a.md#run-and-solve", "a.md#twice-1", "#own", "https://example.org/b.md"]
    broken = ["b.md", "a.md#twice-2", "a.md#comment", "#twice"]
    page = tmp_path / "page.md"
    page.write_text("# Own\n" + " ".join(f"[`text`]({target})" for target in sound + broken))
    assert broken_links(page) == broken

    source = tmp_path / "source.py"
    source.write_text('"""See docs/tree.schema.json, docs/gone.md and docs/development.md#no."""')
    assert broken_pointers(source) == ["docs/gone.md", "docs/development.md#no"]

"""Changes one setting of a tree's values, named by a dotted path."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bidtree.topology.errors import mistake
from bidtree.topology.parsing.validation import suggestion

Values = dict[str, Any]


def with_setting(holder: Any, path: Sequence[str], value: Any) -> Any:
    """A changed copy; aliases may share the original. None takes the setting out."""
    if not path:
        return value
    if isinstance(holder, list):
        names = [_name(entry, n) for n, entry in enumerate(holder)]
        name, rest = _split(path, [*names, *map(str, range(1, len(names) + 1))], "entry")
        n = names.index(name) if name in names else int(name) - 1
        entry = with_setting(holder[n], rest, value)
        return [*holder[:n], *([] if entry is None else [entry]), *holder[n + 1 :]]
    if holder not in (None, "") and not isinstance(holder, Mapping):
        raise mistake(f"{path[0]!r} cannot be set inside the single value {holder!r}")
    block, key = dict(holder or {}), path[0]
    inner = link_block(block.get(key)) if key == "link" else block.get(key)
    block[key] = with_setting(inner, path[1:], value)
    return {each: entry for each, entry in block.items() if entry is not None}


def with_node_setting(root: Values, path: Sequence[str], value: Any) -> Values:
    name, rest = _split(path, [node["name"] for node in walk(root)], "node")
    if not rest:
        raise mistake(f"name one of the node's settings, as in nodes.{name}.import_limit_kw")

    def changed(node: Values) -> Values:
        if node["name"] == name:
            return dict(with_setting(node, rest, value))
        return node | {"children": list(map(changed, node["children"]))} if below(node) else node

    return changed(root)


def link_block(link: Any) -> Any:
    return {"preset": link} if isinstance(link, str) else link


def below(node: Values) -> list[Values]:
    return list(node.get("children", ()))


def walk(node: Values) -> Iterator[Values]:
    yield node
    for child in below(node):
        yield from walk(child)


def _name(entry: Any, n: int) -> str:
    named = isinstance(entry, Mapping) and (entry.get("name") or entry.get("type"))
    return str(named or n + 1)


def _split(path: Sequence[str], names: list[str], noun: str) -> tuple[str, Sequence[str]]:
    """The name with which the path begins, which may itself hold dots, and the rest."""
    for length in range(len(path), 0, -1):
        if (name := ".".join(path[:length])) in names:
            return name, path[length:]
    hint = suggestion(path[0], names, f"expected one such as {', '.join(names[:5])}")
    raise mistake(f"no {noun} is named {path[0]!r}" + (f"; {hint}" if names else ""))

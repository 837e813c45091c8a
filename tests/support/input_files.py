"""Small trees around one file, and files as spreadsheets save them."""

import csv
import io
import re
from datetime import datetime, timedelta
from functools import cache

import pytest

import bidtree

DEVICES = {
    "kw": {"type": "load"},
    "available_kw": {"type": "pv"},
    "draw_l_per_h": {"type": "water_heater", "volume_l": 200, "max_kw": 3},
    "outdoor_c": {"type": "heat_pump", "max_kw": 3, "loss_kw_per_c": 0.2, "capacity_kwh_per_c": 8},
    "sessions": {"type": "ev", "max_kw": 7.2},
}


def tree_with(field, options, **horizon):
    """A tree in which one field, `price` or a key of `DEVICES`, comes from a file."""
    device = DEVICES["kw"] | {"kw": 1} if field == "price" else DEVICES[field] | {field: options}
    length = {} if "days" in horizon else {"hours": 2}
    return bidtree.from_dict(
        {
            "horizon": {"start": "2024-01-15", "timezone": "Europe/Berlin", **length, **horizon},
            "supply": {"sources": [{"price_per_kwh": options if field == "price" else 0.1}]},
            "tree": {"name": "central", "children": [{"name": "home", "devices": [device]}]},
        }
    )


def field_of(tree, field):
    if field == "price":
        return tree.supply.sources[0].price_per_kwh.tolist()
    value = getattr(tree.root.children[0].devices[0], field)
    return value if field == "sessions" else value.tolist()


def read(path, field="kw", options=None, **horizon):
    return field_of(tree_with(field, {"file": str(path), **(options or {})}, **horizon), field)


def warnings_of(path, field="kw", options=None, **horizon):
    return " ".join(tree_with(field, {"file": str(path), **(options or {})}, **horizon).warnings)


def refusal(*arguments, **horizon):
    with pytest.raises(bidtree.InputError) as caught:
        read(*arguments, **horizon)
    return str(caught.value)


def written(folder, text, name="data.csv", encoding="utf-8"):
    path = folder / name
    path.write_bytes(text.encode(encoding))
    return path


def hourly(header, *values, start="2024-01-15", minutes=60):
    times = (datetime.fromisoformat(start) + timedelta(minutes=minutes * n) for n in range(10**6))
    rows = (f"{time:%Y-%m-%d %H:%M},{value}\n" for time, value in zip(times, values, strict=False))
    return f"{header}\n{''.join(rows)}"


EXCELS = {
    "german": (";", ",", "{0.day:02}.{0.month:02}.{0.year}", "cp1252"),
    "american": (",", ".", "{0.month}/{0.day}/{0.year}", "cp1252"),
    "british-utf8": (",", ".", "{0.day:02}/{0.month:02}/{0.year}", "utf-8-sig"),
    "unicode-text": ("\t", ",", "{0.day:02}.{0.month:02}.{0.year}", "utf-16"),
}


def saved_by_excel(path, folder, excel):
    """The file with that locale's separator, numbers, dates and encoding, and padded rows."""
    separator, mark, date_format, encoding = EXCELS[excel]
    text = path.read_text("utf-8-sig")
    was = ";" if ";" in text[:500] else ","
    rows = list(csv.reader(io.StringIO(text), delimiter=was))

    @cache
    def respelt(cell):
        cell = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", cell.strip())
        if match := re.fullmatch(r"(\d{4}-\d\d-\d\d)( \d\d:\d\d)?(:00)?", cell):
            return date_format.format(datetime.fromisoformat(match[1])) + (match[2] or "")
        if re.fullmatch(r"-?\d[\d.]*,\d+" if was == ";" else r"-?\d+\.\d+", cell):
            number = cell.replace(".", "").replace(",", ".") if was == ";" else cell
            return number.rstrip("0").rstrip(".").replace(".", mark)
        return cell

    width, out = max(map(len, rows)), io.StringIO()
    padded = ([*map(respelt, row), *[""] * (width - len(row))] for row in rows)
    csv.writer(out, delimiter=separator).writerows(padded)
    (folder / path.name).write_bytes(out.getvalue().encode(encoding, errors="replace"))
    return folder / path.name

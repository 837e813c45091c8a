"""Units as headers spell them, and their conversion to a field's own."""

import re
import unicodedata
from dataclasses import dataclass

from bidtree.protocol.messages import Vector

UNIT_EXAMPLES = "one such as W, kW, MW, Wh, kWh, EUR/MWh, ct/kWh, °C, °F, l/h, l/min or l"

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_LITRES = {"l": 1.0, "m3": 1000.0, "gal": 3.785411784}
_PER_HOUR = {"h": 1.0, "hr": 1.0, "hour": 1.0, "min": 60.0, "s": 3600.0, "d": 1 / 24}
_CENTS = re.compile(
    r"(?:(?:eur|euro|€|us|usd|\$) ?)?(?:c|ct|cts|cents?|¢)[€$]?|p|pence|gbx|[øöo]re|rp|snt|gr"
)
_PRICE = re.compile(r"(.*?) ?(?:/|\bper\b) ?([kmg]?)whr?")
_FOREIGN = re.compile(
    r"%|[kmg]?(?:va|var)h?|[va]|k?wh?/(?:m2|kwp?)|m/s|km/h|mm|hpa|[€$£p]|ct|cents?|pence"
)
_LETTER_AS_UNIT = re.compile(r"(^|[_/:,] ?|\b(in|units?) )\w$", re.IGNORECASE)
_BRACKETS = re.compile(r"\[([^\]]*)\]|\(([^)]*)\)")
_IN_WORDS = re.compile(
    r"(?<![^\W\d_])(?<!\d)(?:"
    r"(?:(?:[^\W\d_]+|[€$£¢]) ?)?(?:/|\bper\b) ?[kmg]?whr?|(?:l|m3|gal)(?:/| per )[a-z]+"
    r"|k?wh?/m2|[kmg]?wh?r?|(?:°|deg ?)?[cf]|celsius|fahrenheit|kelvin|l|lit(?:re|er)s?"
    r")(?![^\W_])"
)
_ACCUMULATED = {"power": "energy", "flow": "volume"}


@dataclass(frozen=True)
class Unit:
    name: str
    measures: str
    factor: float = 1.0
    """To kW, kWh, a price per kWh, °C, l/h or l."""
    shift: float = 0.0

    def fits(self, field: "Unit | None") -> bool:
        return bool(field and self.measures in (field.measures, _ACCUMULATED.get(field.measures)))

    @property
    def accumulates(self) -> bool:
        """Whether a value is an amount in its row's interval, not a rate."""
        return self.measures in _ACCUMULATED.values()

    def converted(self, values: Vector, field: "Unit") -> Vector:
        return (values * self.factor + self.shift - field.shift) / field.factor


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    # Tools that turn names into words make `K Wh` of `kWh`.
    return re.sub(r"\b([kmg]) (?=wh?\b)", r"\1", " ".join(text.replace("_", " ").split()))


def parse_unit(name: str) -> Unit | None:
    text = re.sub(r"lit(re|er)s?", "l", _plain(name).strip("[]() "))
    text = re.sub(r"(?<=wh) (per |/ ?)?(interval|row)$|(?<=wh)/hh$", "", text)
    if match := _PRICE.fullmatch(text):
        cents = 0.01 if _CENTS.fullmatch(match[1]) else 1.0
        return Unit(name, "price", cents / _PREFIXES[match[2]])
    if match := re.fullmatch(r"([kmg]?)w(hr?)?(/h)?", text):
        measures = "energy" if match[2] and not match[3] else "power"
        return Unit(name, measures, _PREFIXES[match[1]])
    if match := re.fullmatch(r"(l|m3|gal)(?: ?(?:/|per) ?(\w+))?", text):
        if match[2] in _PER_HOUR:
            return Unit(name, "flow", _LITRES[match[1]] * _PER_HOUR[match[2]])
        return None if match[2] else Unit(name, "volume", _LITRES[match[1]])
    match re.sub(r"^(°|deg(rees?)?) ?", "", text):
        case "c" | "celsius":
            return Unit(name, "temperature")
        case "f" | "fahrenheit":
            return Unit(name, "temperature", 5 / 9, -160 / 9)
        case "k" | "kelvin":
            return Unit(name, "temperature", 1.0, -273.15)
    return Unit(name, "something else") if _FOREIGN.fullmatch(text) else None


def unit_in(words: str, field: Unit | None) -> Unit | None:
    """The unit that a header or a title names, in brackets or as one of its words."""
    words = unicodedata.normalize("NFKC", words.replace("º", "°"))
    for square, round_ in _BRACKETS.findall(words):
        unit = parse_unit(square or round_)
        if unit and unit.name in "€$£" and field and field.measures == "price":
            continue
        # A letter in brackets may as well name a phase or a tariff.
        if unit and (unit.fits(field) or not re.fullmatch(r"[A-Z]", unit.name)):
            return _as_price(unit, words, field)
    plain = _plain(re.sub(r"(?<=[a-z]{2})(?=[kKMG]W)", " ", words))
    for match in reversed(list(_IN_WORDS.finditer(plain))):
        start = _plain(words).find(match[0])
        spelt = words[start : start + len(match[0])]
        unit = parse_unit(spelt if _plain(spelt) == match[0] else match[0])
        if len(match[0]) == 1 and match.end() < len(plain):
            continue
        if unit and field and not unit.fits(field) and re.match(r"\w{6,} ?/", match[0]):
            unit = parse_unit(unit.name.partition("/")[2].strip())  # as in `Verbrauch / kWh`
        if unit and (len(match[0]) > 1 or (unit.fits(field) and _LETTER_AS_UNIT.search(words))):
            return _as_price(unit, words, field)
    return None


def _as_price(unit: Unit, words: str, field: Unit | None) -> Unit:
    """`price_eur_mwh` leaves out the word per."""
    if unit.measures != "energy" or not field or field.measures != "price":
        return unit
    parts = re.findall(r"[^\W\d]+|[€$£¢]", _plain(words))
    cents = next((part for part in parts if _CENTS.fullmatch(part)), "")
    if cents or re.search(r"pri[cjsx]|preis|cost|rate|tarif|eur|usd|gbp|[€$£]", _plain(words)):
        return parse_unit(f"{cents} per {unit.name}".strip()) or unit
    return unit


def without_unit(header: str) -> set[str]:
    """What is left of a header when its unit is left out."""
    return {
        _BRACKETS.sub("", header),
        re.split(r"[\[(]", header)[0],
        re.sub(r"[_ ][kKMG]?[wW]h?$", "", header),
    }

"""A JSON Schema of the tree file, for editors, from the declarations of its fields."""

from math import isfinite
from typing import Any

from bidtree.agents.devices.ev import ListedStay
from bidtree.agents.devices.registry import BUILT_IN
from bidtree.agents.market.supply import Supply
from bidtree.agents.node import Node
from bidtree.agents.settings.fields import Setting, Settings, settings_of
from bidtree.agents.settings.market import MarketSettings
from bidtree.topology.datafiles.options import HomeTable, SeriesFile, SessionLog
from bidtree.topology.treefile.sections import HorizonSettings, TreeHeader
from bidtree.topology.treefile.templates import NOT_IN_TEMPLATES, PLACEHOLDER

Schema = dict[str, Any]

SECTIONS: dict[str, type[Settings]] = {
    "horizon": HorizonSettings,
    "market": MarketSettings,
    "supply": Supply,
}
NODE_STRUCTURE = {
    "children": "The nodes below a feeder or the root.",
    "devices": "A home's devices.",
    "homes": "A table with one home in each row.",
    "template": "The name of the template that supplies what is not given here.",
}

# YAML 1.1 readers hand over `1e-4` as text, `18:00` as a number and `no` as false.
_NUMBER_AS_TEXT = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|\.?inf)$"
# Only how they begin, since there are many ways to list them.
_DAYS = r"^([Mm][Oo]|[Tt][UuHh]|[Ww][Ee]|[Ff][Rr]|[Ss][AaUu]|[Dd]aily)"
_SCALAR = {"type": ["string", "number", "boolean"]}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def tree_schema() -> Schema:
    builder = _SchemaBuilder()
    top = builder.block(TreeHeader)
    top["properties"] |= {key: builder.named(cls) for key, cls in SECTIONS.items()}
    top["properties"] |= {
        "templates": {
            "description": "Settings and devices that similar nodes share, by name.",
            "type": "object",
            "additionalProperties": _ref("Template"),
        },
        "tree": _ref("Node"),
    }
    top["required"] = ["tree"]
    builder.add_nodes()
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "bidtree tree file",
        **top,
        "definitions": dict(sorted(builder.definitions.items())),
    }


class _SchemaBuilder:
    def __init__(self) -> None:
        numeric = {"type": "string", "pattern": f"{_NUMBER_AS_TEXT}|{PLACEHOLDER.pattern}"}
        placeholder = {"type": "string", "pattern": PLACEHOLDER.pattern}
        self.definitions: dict[str, Schema] = {
            "Days": {"type": "string", "pattern": _DAYS},
            "NumberAsText": numeric,
            "Placeholder": placeholder,
        }

    def named(self, cls: type[Settings]) -> Schema:
        if cls.__name__ not in self.definitions:
            self.definitions[cls.__name__] = self.block(cls)
        return _ref(cls.__name__)

    def block(self, cls: type[Settings]) -> Schema:
        settings = settings_of(cls)
        stand_ins = {each.instead_of: key for key, each in settings.items() if each.instead_of}
        required = [key for key, setting in settings.items() if setting.required]
        either = [
            {"anyOf": [{"required": [key]}, {"required": [stand_ins[key]]}]}
            for key in required
            if key in stand_ins
        ]
        return {
            "description": (cls.__doc__ or "").strip().partition("\n")[0],
            "type": "object",
            "properties": {key: self._field(setting) for key, setting in settings.items()},
            "required": [key for key in required if key not in stand_ins],
            **({"allOf": either} if either else {}),
            "additionalProperties": False,
        }

    def add_nodes(self) -> None:
        # A template may supply what a device lacks, so only a node without one must be whole.
        device: Schema = {"type": "object", "allOf": []}
        whole: Schema = {"required": ["type"], "allOf": []}
        for name, cls in BUILT_IN.items():
            block = self.definitions[cls.__name__] = self.block(cls)
            fields = {key: each for key, each in block["properties"].items() if key != "name"}
            meaning = "For `replay`: the fields in which the real device differs."
            actual: Schema = {"type": "object", "properties": dict.fromkeys(fields, True)}
            actual |= {"description": meaning, "additionalProperties": False}
            block["properties"] |= {"type": {"const": name}, "actual": actual}
            is_type = {"properties": {"type": {"const": name}}, "required": ["type"]}
            device["allOf"].append({"if": is_type, "then": _ref(cls.__name__)})
            needed = {key: block.pop(key) for key in ("required", "allOf") if key in block}
            whole["allOf"].append({"if": is_type, "then": needed})
        device["properties"] = {"type": {"enum": list(BUILT_IN)}}

        node = self.block(Node)
        structure = {
            "children": _list_of(_ref("Node")),
            "devices": _list_of(_ref("Device")),
            "homes": {"allOf": [_ref("HomeTable")]},
            "template": _SCALAR,
        }
        keys = node["properties"]
        keys |= {key: {"description": NODE_STRUCTURE[key], **structure[key]} for key in structure}
        shared = {key: keys[key] for key in keys if key not in NOT_IN_TEMPLATES}
        table = self.block(HomeTable)
        table["properties"] |= {"name": keys["name"], **shared}
        self.definitions |= {
            "Device": device,
            "HomeTable": table,
            "Template": node | {"properties": shared, "required": []},
            "Node": node
            | {
                "if": {"required": ["template"]},
                "else": {"properties": {"devices": {"items": whole}}},
            },
        }

    def _field(self, setting: Setting) -> Schema:
        unit = f" ({setting.unit})" if setting.unit else ""
        schema: Schema = {"description": setting.meaning + unit, "anyOf": self._forms(setting)}
        default = setting.default
        if isinstance(default, str | int) or (isinstance(default, float) and isfinite(default)):
            schema["default"] = default
        return schema

    def _forms(self, setting: Setting) -> list[Schema]:
        bounds = {
            "exclusiveMinimum": setting.above,
            "minimum": setting.least,
            "maximum": setting.most,
        }
        number = {"type": "integer" if setting.kind == "integer" else "number"}
        limits = {key: bound for key, bound in bounds.items() if bound is not None}
        numbers: list[Schema] = [number | limits, _ref("NumberAsText")]
        match setting.kind:
            case "number" | "integer":
                return numbers
            case "series":
                by_clock = {
                    "type": "object",
                    "propertyNames": {"pattern": r"^\d\d?:\d\d(:\d\d)?$"},
                    "additionalProperties": {"anyOf": numbers},
                }
                by_day = {
                    "type": "object",
                    "propertyNames": _ref("Days"),
                    "additionalProperties": {"anyOf": [*numbers, by_clock]},
                }
                listed = _list_of({"anyOf": numbers})
                return [*numbers, listed, by_clock, by_day, self.named(SeriesFile)]
            case "days":
                return [_ref("Days"), _list_of(_ref("Days")), _ref("Placeholder")]
            case "flag":
                return [{"type": "boolean"}, _ref("Placeholder")]
            case "choice":
                return [{"enum": list(setting.choices)}, _ref("Placeholder")]
            case "text":
                return [_SCALAR]
            case "moment":
                return [{"type": ["string", "integer"]}]
            case "columns":
                return [_SCALAR, _list_of(_SCALAR)]
            case "conditions":
                values = {"anyOf": [_SCALAR, _list_of(_SCALAR)]}
                return [{"type": "object", "additionalProperties": values}]
            case "section" | "records":
                assert setting.holds
                entry = self.named(setting.holds)
                log = [self.named(SessionLog)] if setting.holds is ListedStay else []
                key = setting.holds.shorthand
                short = self._forms(settings_of(setting.holds)[key]) if key else []
                return [entry if setting.kind == "section" else _list_of(entry), *log, *short]

"""A tree of one fleet."""

from support.trees import ALL_DEVICES, tree

MIXED = {f"{kind}_share": 0.6 for kind in ALL_DEVICES}
PRICES = {"00:00": 0.05, "11:00": -0.02, "14:00": 0.1, "17:00": 0.25, "21:00": 0.12}


def town(homes, horizon=None, name="town", limit_kw=None, **fleet):
    node = {"name": name, "fleet": {"homes": homes, **fleet}, "import_limit_kw": limit_kw}
    source = {"price_per_kwh": PRICES, "quadratic_cost": 0.01 / homes, "min_kw": -20 * homes}
    content = tree(node, hours=24, sources=[source])
    return content | {"horizon": horizon or content["horizon"]}

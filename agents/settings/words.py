"""Amounts as messages give them."""


def plural(amount: float, one: str, many: str = "") -> str:
    shown = f"{amount:,.0f}" if amount % 1 == 0 else f"{amount:,g}"
    return f"{shown} {one if shown == '1' else many or one + 's'}"

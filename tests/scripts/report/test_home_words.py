"""What the report says of a home's energy and money."""

import pytest

from bidtree.scripts.report.homes import balance


@pytest.mark.parametrize(
    ("net_kwh", "payment", "words"),
    [
        (5.4, 2.5, "It draws a net 5.4 kWh, and at its local prices it pays 2.50 EUR."),
        (5.4, -2.5, "It draws a net 5.4 kWh, but at its local prices it earns 2.50 EUR."),
        (-5.4, 2.5, "It feeds in a net 5.4 kWh, but at its local prices it pays 2.50 EUR."),
        (-5.4, -2.5, "It feeds in a net 5.4 kWh, and at its local prices it earns 2.50 EUR."),
        (-5.4, -1e-9, "It feeds in a net 5.4 kWh, and at its local prices it pays 0.00 EUR."),
    ],
)
def test_energy_and_money_each_have_their_own_direction(net_kwh, payment, words):
    assert balance(net_kwh, payment, None, "EUR") == words


@pytest.mark.parametrize(("bill", "words"), [(1.2, "1.20"), (-1.2, "a credit of 1.20")])
def test_a_negative_bill_is_a_credit(bill, words):
    assert balance(1, 1, bill, "EUR").endswith(f" Its bill is {words} EUR.")

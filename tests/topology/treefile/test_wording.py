"""How mistakes name empty values, voltages and a count of one."""

import pytest

import bidtree

from support.trees import home, tree

CAR = {"type": "ev", "max_kw": 11, "energy_kwh": 5, "arrive": "18:00", "depart": "07:00"}
VOLTS = "got '400' (volts is from a phase to neutral: for 400 V between phases, write 230)"


@pytest.mark.parametrize(
    ("content", "ending"),
    [
        (tree(home("a", CAR | {"days": []})), "got an empty list"),
        (tree(home("a", CAR | {"max_kw": {}})), "got an empty block"),
        (tree(home("a", CAR | {"max_kw": {"daily": {}}})), "got an empty block"),
        (tree(home("a", devices=[])), "got an empty list"),
        (tree(home("a", CAR | {"energy_kwh": [1]})), "got a list"),
        (tree(home("a", CAR | {"phases": 3, "volts": 400})), VOLTS),
        (tree(home("a", import_limit_amps=25, phases=3, volts=400)), VOLTS),
        (tree({"name": "a", "fleet": {"homes": 2, "phases": 3, "volts": 400}}), VOLTS),
        (tree(fallback_kw=[1, 2], hours=1), "expected 1 value for each 60-minute slot, got 2"),
        (tree(hours=1 / 60), "the horizon's 1 minute"),
    ],
)
def test_a_message_ends_so(content, ending):
    with pytest.raises(bidtree.InputError) as raised:
        bidtree.from_dict(content)
    (problem,) = raised.value.problems
    assert problem.message.endswith(ending)

"""Tables in the terminal."""

from bidtree.scripts.text import aligned


def test_words_are_flush_left_and_figures_flush_right():
    rows = [["", "planned", "change"], ["peak (kW)", "12.52", "-52%"], ["cost", "1,000.00", ""]]
    assert aligned(rows) == [
        "            planned  change",
        "peak (kW)     12.52    -52%",
        "cost       1,000.00",
    ]
    assert aligned([]) == []


def test_rows_that_are_printed_one_by_one_line_up():
    lines = [aligned([row], left=1, widths=(5, 4))[0] for row in (["run", "2"], ["solve", "33"])]
    assert lines == ["run       2", "solve    33"]

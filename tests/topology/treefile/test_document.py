"""Lists of numbers take a short cut through the parser, which must never show."""

import pytest
import yaml

from bidtree.topology.errors import InputError
from bidtree.topology.treefile.document import line_of, read_document


@pytest.mark.parametrize(
    "text",
    [
        "a: [1, -2.5,3e-4]\nb: {c: [0], d: [1, 2]}",
        '{"a": [1, 2], "b": [[1], [2, 3]]}',
        "a: [1, 2, ]\nb: [1,]\nc: []\nd: [1 2, 3]\ne: [1,\n  2]\nf: [1, x]",
        "a: [1, 2]  # was: [3, 4]",
        "a: 'b: [1, 2]'\nc: [3]",
        'a: "b: [1, 2]"\nc: [3]',
        "a: |\n  b: [1, 2]\nc: [3]",
        "a: &x {b: [1, 2]}\nc: *x",
        'a: !bidtree-numbers "1, 2"\n# b: [3]',
    ],
)
def test_lists_are_read_as_any_yaml_reader_reads_them(tmp_path, text):
    (tmp_path / "tree.yaml").write_text(text)
    assert read_document(tmp_path / "tree.yaml") == (yaml.load(text, yaml.BaseLoader), [])


def test_a_lists_items_know_their_lines(tmp_path):
    (tmp_path / "tree.yaml").write_text("a: x\nb: [1, 2]\nc: [1,\n  2]\n")
    content, _ = read_document(tmp_path / "tree.yaml")
    assert [line_of(content, key, n) for key in "bc" for n in (0, 1)] == [2, 2, 3, 4]


def test_a_fault_after_a_list_is_described_as_it_was_typed(tmp_path):
    (tmp_path / "tree.yaml").write_text("a: x\nb: [1, 2]]\n")
    with pytest.raises(InputError, match="line 2: not valid YAML"):
        read_document(tmp_path / "tree.yaml")

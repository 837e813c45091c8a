"""A node's input, read in the background."""

import os
import select
import threading
from contextlib import closing

import pytest

import bidtree
from bidtree.topology.deployment import input_reader
from bidtree.topology.deployment.bundle import ReadingProcess
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.deployment.deploy import deploy
from bidtree.topology.deployment.input_reader import InputReader
from bidtree.topology.errors import InputError, RunError

from support.input_files import hourly
from support.trees import home, tree


def loads(*kw):
    return hourly("time,kw", *kw, start="2025-01-15 12:00")


@pytest.fixture
def meter(tmp_path):
    (tmp_path / "meter.csv").write_text(loads(1, 2, 3, 4))
    return tmp_path / "meter.csv"


@pytest.fixture
def bundle(tmp_path, meter):
    load = {"type": "load", "kw": {"file": str(meter)}}
    content = tree(home("a", load), hours=2, address="127.0.0.1:7710")
    deploy(bidtree.from_dict(content | {"schedule": {"every_minutes": 60}}), tmp_path / "out")
    return read_bundle(tmp_path / "out" / "a")


@pytest.fixture
def reader(bundle, monkeypatch):
    # However busy the machine, each look at the files counts as prompt.
    monkeypatch.setattr(input_reader, "_PROMPT_S", 60)
    with closing(InputReader(bundle)) as reader:
        yield reader


def load_kw(reader, shift):
    while (fresh := reader.read(shift)) is None:
        assert select.select([reader.wakeup], [], [], 60)[0]
        reader.drain()
    return fresh.node.devices[0].kw.tolist()


def test_horizons_are_kept_until_a_file_changes_even_in_the_same_size_and_time(reader, meter):
    assert (reader.read(0), reader.read(1)) == (None, None)
    assert (load_kw(reader, 1), load_kw(reader, 0)) == ([2, 3], [1, 2])
    assert reader.read(0) is reader.read(0) is not None
    before = meter.stat()
    meter.write_text(loads(5, 6, 7, 8))
    os.utime(meter, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert load_kw(reader, 0) == [5, 6]


def test_a_mistake_stands_until_the_file_is_renamed_into_place(reader, meter):
    away = meter.rename(meter.with_name("away"))
    with pytest.raises(InputError, match="no such file"):
        load_kw(reader, 0)
    with pytest.raises(InputError, match="no such file"):
        reader.read(0)
    away.rename(meter)
    assert load_kw(reader, 0) == [1, 2]


@pytest.mark.parametrize(
    ("texts", "expected"),
    [([loads(5, 6, 7, 8)], [5, 6]), ([loads(*range(1, n)) for n in (6, 7, 8)], [1, 2])],
    ids=["rewritten", "always growing"],
)
def test_a_file_that_changes_during_the_read(reader, meter, monkeypatch, texts, expected):
    def read_then_change(*arguments, read=ReadingProcess.read):
        reading = read(*arguments)
        if texts:
            meter.write_text(texts.pop(0))
        return reading

    monkeypatch.setattr(ReadingProcess, "read", read_then_change)
    assert load_kw(reader, 0) == expected


def test_a_read_that_hangs_times_out(bundle):
    (bundle.folder / "failsafe.json").unlink()
    os.mkfifo(bundle.folder / "failsafe.json")
    with closing(InputReader(bundle, timeout_s=1)) as reader:
        for _ in range(2):
            with pytest.raises(RunError, match="took more than 1 s"):
                load_kw(reader, 0)


def test_a_mount_that_hangs_is_reported_and_does_not_block(reader, monkeypatch):
    def hanging(path, version_of=input_reader.version_of):
        mounted.wait()
        return version_of(path)

    mounted = threading.Event()
    load_kw(reader, 0)
    for name, value in {"version_of": hanging, "_PROMPT_S": 0, "LOOK_TIMEOUT_S": 0}.items():
        monkeypatch.setattr(input_reader, name, value)
    assert reader.read(0) is None
    with pytest.raises(RunError, match="do not answer"):
        reader.read(0)
    reader.drain()
    monkeypatch.setattr(input_reader, "LOOK_TIMEOUT_S", 60)
    mounted.set()
    assert load_kw(reader, 0) == [1, 2]

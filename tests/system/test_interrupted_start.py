"""Ctrl-C before a command has anything to show for itself."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from support import commands
from support.commands import prepared_process, started, still_running, write_tree
from support.trees import street, tree

PRESSER = Path(commands.__file__).with_name("ctrl_c")
MESSAGE = "Interrupted; nothing new was written.\n"


def pressing(moment, **more):
    return os.environ | {"PYTHONPATH": str(PRESSER), "CTRL_C_AT": moment} | more


@pytest.mark.parametrize(
    ("command", "moment"),
    [
        ("--help", "import click"),
        ("--version", "import importlib.metadata"),
        ("init", "import importlib.resources"),
        ("run tree.yaml", "subprocess.Popen"),
        ("run tree.yaml", "import numpy"),
        ("run tree.yaml", "import zmq.backend.cython._zmq"),
        ("run tree.yaml", "open tree.yaml"),
        ("run tree.yaml", "open 1.pickle"),
        ("run tree.yaml", "open 2.out"),
        ("solve tree.yaml", "import clarabel"),
        ("check tree.yaml", "import yaml"),
        ("expand tree.yaml", "import numpy.random"),
        ("deploy tree.yaml", "import zmq"),
        ("node bundle", "import numpy._core._multiarray_umath"),
        ("status bundle", "import numpy"),
        ("keygen bundle", "import zmq"),
        ("report results", "import pydantic"),
        ("replay tree.yaml", "import msgpack"),
        ("experiment tree.yaml", "import numpy"),
        ("bench", "import psutil"),
    ],
)
def test_an_early_interrupt_prints_one_line_and_writes_nothing(tmp_path, command, moment):
    write_tree(tmp_path, tree(street(2)))
    done = commands.bidtree(*command.split(), cwd=tmp_path, env=pressing(moment))
    assert (done.returncode, done.stdout, done.stderr) == (130, "", MESSAGE)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["tree.yaml"]


def test_the_installed_script_is_quiet_from_its_first_import():
    script = Path(sys.executable).with_name("bidtree")
    environment = pressing("import bidtree.scripts.cli.interrupts")
    done = subprocess.run([script, "--help"], env=environment, capture_output=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"")


@pytest.mark.parametrize("moment", ["import numpy", "open tree.yaml"])
def test_an_interrupt_is_not_lost_in_a_finaliser(tmp_path, moment):
    environment = pressing(moment, CTRL_C_IN_FINALISER="1")
    done = commands.bidtree("check", write_tree(tmp_path, tree()), env=environment)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", MESSAGE)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_prepared_process_starts_before_the_tree_is_read_and_ends_with_it(tmp_path, number):
    os.mkfifo(tmp_path / "tree.yaml")
    with started("run", "tree.yaml", cwd=tmp_path) as process:
        # Opening the pipe waits for the launcher to open it too. It is closed again because
        # Python acts on a signal that comes just before a read only once the read is over.
        with (tmp_path / "tree.yaml").open("w"):
            prepared = prepared_process(process.pid)
            prepared.suspend()
            process.send_signal(number)
        errors = process.communicate()[1]
    assert not still_running([prepared])
    if number == signal.SIGINT:
        assert (process.returncode, errors) == (130, MESSAGE)
        assert not psutil.pid_exists(prepared.pid)

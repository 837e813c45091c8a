"""The `bidtree` command as a real process, or called in this one."""

import json
import subprocess
import sys
from contextlib import contextmanager

import psutil
import yaml
from click.testing import CliRunner

from bidtree.scripts.cli import main

COMMAND = [sys.executable, "-m", "bidtree"]


def write_tree(folder, content, name="tree.yaml"):
    (folder / name).write_text(yaml.safe_dump(content))
    return folder / name


def bidtree(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@contextmanager
def started(*arguments, prefix=(), **options):
    command = [*prefix, *COMMAND, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()


def node_processes(launcher_pid):
    """By node name, which each shows in its command line."""
    marker = "bidtree.topology.launch.node_process"
    return {
        line[line.index(marker) + 1]: child
        for child in psutil.Process(launcher_pid).children(recursive=True)
        if marker in (line := _command_line(child))
    }


def prepared_process(launcher_pid):
    marker = "bidtree.topology.launch.prepared_process"
    (found,) = (c for c in psutil.Process(launcher_pid).children() if marker in _command_line(c))
    return found


def _command_line(process):
    """The caller's other children may end at any time."""
    try:
        return process.cmdline()
    except psutil.NoSuchProcess:
        return []


def still_running(processes, timeout_s=20):
    """Orphans may stay zombies where nothing reaps them; those are gone too."""
    alive = list(processes)
    for _ in range(timeout_s * 10):
        alive = [each for each in psutil.wait_procs(alive, 0.1)[1] if not _zombie(each)]
        if not alive:
            break
    return alive


def _zombie(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def result_in(folder):
    return json.loads((folder / "result.json").read_text())

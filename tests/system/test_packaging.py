"""The package as it installs, away from the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

from support.commands import result_in
from support.paths import EXAMPLES, PROJECT

LEFT_OUT = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(source, folder):
    """A new environment that borrows this one's libraries, but not its bidtree."""
    venv.create(folder, symlinks=True)
    site = next(folder.glob("lib/*/site-packages"))
    # A path in a .pth file is not searched for further .pth files, such as the editable install's.
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    add(source, folder)
    return folder / "bin"


def add(source, folder):
    options = "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", "--quiet"
    call(folder / "bin" / "python", "-m", "pip", "install", *options, source, cwd=folder)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return shutil.copytree(PROJECT, tmp_path_factory.mktemp("copy") / "bidtree", ignore=LEFT_OUT)


def starts_and_runs(programs, folder):
    where = call(programs / "python", "-c", "import bidtree; print(bidtree.__file__)", cwd=folder)
    assert where.startswith(str(programs.parent))
    call(programs / "bidtree", "init", cwd=folder)
    assert "Optimal" in call(programs / "bidtree", "run", "tree.yaml", cwd=folder)


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    out = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", out, cwd=source)
    return next(out.glob("*.whl"))


def test_the_wheel_holds_every_source_file_and_no_other(source, wheel):
    """pyproject.toml lists packages and their data by hand."""
    files = {
        "bidtree/" + path.relative_to(source).as_posix().removeprefix("scripts/api/")
        for folder in ("agents", "protocol", "scripts", "topology")
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == files


def test_a_wheel_runs_the_starter_tree_and_a_plugin_device(source, wheel, tmp_path):
    programs = install(wheel, tmp_path / "env")
    starts_and_runs(programs, tmp_path)

    add(source / "examples" / "plugin", tmp_path / "env")
    for command in ("run", "solve"):
        call(programs / "bidtree", command, EXAMPLES / "plugin" / "tree.yaml", cwd=tmp_path)
        result = result_in(tmp_path / "results")
        assert result["load_kw"] == pytest.approx([1.5, 1.5, 1, 0], abs=0.03)
        assert result["objective"] == pytest.approx(-0.625, abs=1e-4)
        assert "speed_percent" in (tmp_path / "results" / "schedules.csv").read_text()


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_an_install_from_a_git_url_runs_the_starter_tree(source, tmp_path):
    shutil.copy(PROJECT / ".gitignore", source)
    identity = "-c", "user.name=test", "-c", "user.email=test@localhost"
    for command in (["init"], ["add", "."], ["commit", "-m", "copy"]):
        call("git", *identity, *command, cwd=source)
    starts_and_runs(install(f"git+{source.as_uri()}", tmp_path / "env"), tmp_path)


def test_a_home_imports_nothing_heavy():
    code = "import sys, bidtree.topology.launch.prepared_process; print(*sys.modules)"
    loaded = set(call(sys.executable, "-c", code, cwd=os.sep).split())
    assert "zmq" in loaded
    assert not loaded & {"scipy", "pydantic", "yaml", "numba", "click"}


def test_the_python_in_the_docs_runs(tmp_path):
    page = (PROJECT / "docs/reference/python.md").read_text()
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    call(sys.executable, "-c", code, cwd=tmp_path)

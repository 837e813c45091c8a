"""A release's code, from the git history."""

import io
import os
import subprocess
import sys
import tarfile

from support.paths import PROJECT


class NoHistoryError(RuntimeError):
    pass


class Checkout:
    """One commit, unpacked into a folder. It runs on this environment's libraries."""

    def __init__(self, commit, folder):
        self.source, self.path = folder / "source", folder / "packages"
        try:
            command = ["git", "archive", commit]
            archive = subprocess.run(command, cwd=PROJECT, capture_output=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            raise NoHistoryError(f"commit {commit} is not in this checkout's git history") from None
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(self.source)
        # As pyproject.toml maps the folders when it installs them.
        (package := self.path / "bidtree").mkdir(parents=True)
        parts = [self.source / name for name in ("agents", "protocol", "scripts", "topology")]
        for part in [*parts, *(self.source / "scripts" / "api").iterdir()]:
            (package / part.name).symlink_to(part)
        found = self.python("-c", "import bidtree.agents; print(bidtree.agents.__file__)")
        assert found.startswith(str(package)), f"{found} hides the release"

    def python(self, *arguments, cwd=None, environment=None):
        """The output of a call that must succeed."""
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=cwd or self.path,
            env=os.environ | {"PYTHONPATH": str(self.path)} | (environment or {}),
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def bidtree(self, *arguments, **options):
        return self.python("-m", "bidtree", *arguments, **options)

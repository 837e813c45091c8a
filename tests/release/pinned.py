"""The fixtures of one release."""

import gzip
import json
import re
import shutil
from datetime import datetime
from pathlib import Path

import yaml

HERE = Path(__file__).parent
TREES = ("everything", "defaults", "fleets")
STOPPED_AFTER_ROUND = 2

BRIDGED_HOME, BRIDGED_FOLDER, BRIDGED_TOPIC = "Ærø 1", "r_1.a11996addb6c", "bidtree/_r__1-a11996"


def evening_s(clock):
    """A time on the day on which the nodes of rolling.yaml ran."""
    return datetime.fromisoformat(f"2025-01-15T{clock}+01:00").timestamp()


ROLLING_STOPPED_S = evening_s("18:58:30")


def parsed(payloads):
    """MQTT payloads by topic, with JSON as values so that it may gain keys."""
    return {t: json.loads(text) if text.startswith("{") else text for t, text in payloads.items()}


class Release:
    def __init__(self, commit):
        self.commit = commit
        self.inputs, self.stored = HERE / commit / "inputs", HERE / commit / "stored"

    def json(self, name):
        return json.loads((self.stored / name).read_text())

    def readings(self):
        return yaml.safe_load((self.inputs / "readings.yaml").read_text())

    def broker_host(self):
        return re.search(r"mqtt: {host: ([\d.]+)", (self.inputs / "rolling.yaml").read_text())[1]

    def copy(self, name, folder):
        return shutil.copytree(self.stored / name, folder / Path(name).name)

    def deployment(self, tree, moment, folder):
        """A copy of a tree's bundles, each with the journal that it had at that moment."""
        bundles = self.copy(f"deployed/{tree}", folder)
        for file in (self.stored / "journals" / f"{tree}-{moment}").glob("*.db.gz"):
            (state := bundles / file.name.removesuffix(".db.gz") / "state").mkdir()
            (state / "journal.db").write_bytes(gzip.decompress(file.read_bytes()))
        return bundles

    def plugin_path(self, folder):
        """A folder which, on Python's path, has the release's example plug-in installed."""
        plugin = self.copy("plugin", folder)
        project = (plugin / "pyproject.toml").read_text()
        (entry,) = re.findall(r'"bidtree.devices"\]\n(\w+) = "(.+)"', project)
        (installed := plugin / "example-1.dist-info").mkdir()
        (installed / "METADATA").write_text("Name: example\nVersion: 1\n")
        (installed / "entry_points.txt").write_text("[bidtree.devices]\n" + " = ".join(entry))
        return plugin


RELEASES = [Release(folder.parent.name) for folder in sorted(HERE.glob("*/inputs"))]

"""Has a release write its fixtures: in `tests/`, run `python -m release.pin COMMIT`.

It uses only that release's commands, files and sockets, so it serves for the next one too.
"""

import gzip
import json
import os
import re
import shutil
import sqlite3
import sys
from contextlib import closing
from hashlib import blake2b
from pathlib import Path
from tempfile import TemporaryDirectory

import msgpack
import yaml

from release.history import Checkout
from release.pinned import (
    BRIDGED_FOLDER,
    BRIDGED_TOPIC,
    HERE,
    ROLLING_STOPPED_S,
    STOPPED_AFTER_ROUND,
    TREES,
    Release,
    evening_s,
)
from support.commands import result_in
from support.deployment import Field
from support.mosquitto import Mosquitto


class Pin:
    def __init__(self, release, scratch):
        self.release, self.stored, self.scratch = release, release.stored, scratch
        self.code = Checkout(release.commit, scratch)
        self.probed = {"PYTHONPATH": f"{self.code.path}{os.pathsep}{HERE / 'probe'}"}

    def bidtree(self, *arguments, **environment):
        options = {"cwd": self.release.inputs, "environment": self.probed | environment}
        return self.code.bidtree(*arguments, **options)

    def write(self, name, content):
        (self.stored / name).parent.mkdir(parents=True, exist_ok=True)
        (self.stored / name).write_bytes(content.encode() if isinstance(content, str) else content)

    def write_json(self, name, content, levels=1):
        self.write(name, _by_line(content, levels) + "\n")

    def keep(self, name, *command, **environment):
        """The files that a command writes, but for pages and logs."""
        self.bidtree(*command, "--out", self.stored / name, **environment)
        shutil.rmtree(self.stored / name / "logs", ignore_errors=True)
        for page in (self.stored / name).glob("*.html"):
            page.unlink()

    def interface(self):
        docs = self.code.source / "docs"
        page = next(docs.rglob("python.md"))
        found = self.code.python("-P", HERE / "interface.py", page)
        self.write_json("interface.json", json.loads(found), levels=3)
        shutil.copytree(self.code.source / "examples" / "plugin", self.stored / "plugin")
        for name in ("python", "own-devices"):
            text = next(docs.rglob(f"{name}.md")).read_text()
            self.write(f"manual/{name}.txt", re.search(r"```python\n(.*?)```", text, re.DOTALL)[1])

    def trees(self):
        for tree in TREES:
            self.write(f"expanded/{tree}.yaml", self.bidtree("expand", f"{tree}.yaml"))
        optima = {}
        for tree in (*TREES, "nested"):
            self.bidtree("solve", f"{tree}.yaml", "--out", self.scratch / tree)
            optima[tree] = result_in(self.scratch / tree)["objective"]
        self.write_json("optima.json", optima)

    def outputs(self):
        self.keep("plans/everything", "run", "everything.yaml")
        self.keep("plans/defaults", "solve", "defaults.yaml")
        self.keep("replay", "replay", "rolling.yaml", "--days", 1, "--every-minutes", 480)
        self.keep("experiment", "experiment", "experiment.yaml")

    def messages(self):
        """The first frame of each shape, on links without keys."""
        tapped = {"FRAMES_FILE": str(self.scratch / "frames")}
        self.keep("plans/troubled", "run", "troubled.yaml", **tapped)
        self.bidtree("run", "paper.yaml", "--out", self.scratch / "paper", **tapped)
        shapes = {}
        for frame in (self.scratch / "frames").read_text().split():
            topic, body = frame[:16], msgpack.unpackb(bytes.fromhex(frame[16:]))
            shapes.setdefault((body["type"], int(topic, 16) == 0, *sorted(_shape(body))), frame)
        self.write_json("frames.json", [shapes[shape] for shape in sorted(shapes)])

    def bundles(self):
        # A home that has left the tree leaves a revoked bundle behind.
        earlier = yaml.safe_load((self.release.inputs / "paper.yaml").read_text())
        earlier["tree"]["children"] += [{"name": "gone", "devices": [{"type": "load", "kw": 1}]}]
        (self.scratch / "earlier.yaml").write_text(yaml.safe_dump(earlier))
        self.keep("deployed/paper", "deploy", self.scratch / "earlier.yaml")
        for tree in ("paper", "nested", "rolling"):
            self.keep(f"deployed/{tree}", "deploy", f"{tree}.yaml")
        self.write("keygen/printed.txt", self.bidtree("keygen", self.stored / "keygen"))

    def clearings(self):
        for tree in ("paper", "nested"):
            with self._field(tree, "midway", LAST_ROUND=str(STOPPED_AFTER_ROUND)) as field:
                field.start(*self._nodes(tree))
                field.logged("central", "round", round=STOPPED_AFTER_ROUND)
            self._journals(field)
        tapped = self.scratch / "sealed"
        with self._field("nested", "awarded", FRAMES_FILE=str(tapped)) as field:
            field.start(*self._nodes("nested"))
            field.logged("central", "cleared", status="optimal")
        self._journals(field)
        self.write_json("sealed.json", _last_sealed(tapped, "elm-1"))

    def rolling(self):
        """Readings at 18:00, a plan that heeds them, most of an hour, and the plan for 19:00."""
        clock = self.scratch / "now"

        def set_clock(now_s):
            (self.scratch / "next").write_text(str(now_s))
            (self.scratch / "next").replace(clock)

        def planned(start):
            topic = f"{BRIDGED_TOPIC}/prices"
            broker.until(topic, lambda text: f"T{start}" in json.loads(text)["start"])
            field.until(
                lambda: f"T{start}" in (field.plan("central") or {"times": " "})["times"][0]
            )

        def tell(*readings):
            since = len(log := field.logs[BRIDGED_FOLDER])
            # Messages are taken in order, so the warning shows that the others have arrived.
            last = [("van/departure", "unavailable")]
            for topic, payload in [*readings, *last]:
                broker.publish(f"{BRIDGED_TOPIC}/{topic}", payload)
            warned = field.until(lambda: [e["detail"] for e in log[since:] if "detail" in e])
            assert "van/departure" in warned[0], warned

        set_clock(evening_s("18:00"))
        field = self._field("rolling", "running", WALL_CLOCK_FILE=str(clock))
        with Mosquitto(self.scratch) as broker, field:
            broker.host = self.release.broker_host()
            broker.start()
            field.start(BRIDGED_FOLDER)
            broker.until(f"{BRIDGED_TOPIC}/availability", "online")
            tell(*((each["topic"], each["payload"]) for each in self.release.readings()))
            field.start("street", "central")
            planned("18:00")
            set_clock(ROLLING_STOPPED_S)
            planned("19:00")
            # The will follows all else that the home has published.
            field.kill(BRIDGED_FOLDER)
            broker.until(f"{BRIDGED_TOPIC}/availability", "offline")
        self._journals(field)
        told = {f"{BRIDGED_TOPIC}/{each['topic']}" for each in self.release.readings()}
        told |= {f"{BRIDGED_TOPIC}/van/departure", f"{BRIDGED_TOPIC}/availability"}
        self.write_json("mqtt.json", {t: p for t, p in broker.seen.items() if t not in told})

    def _nodes(self, tree):
        bundles = (self.stored / "deployed" / tree).iterdir()
        return sorted(each.name for each in bundles if not (each / "revoked").exists())

    def _field(self, tree, moment, **environment):
        folder = self.scratch / f"{tree}-{moment}"
        shutil.copytree(self.stored / "deployed" / tree, folder)
        return Field(folder, self.probed | environment)

    def _journals(self, field):
        """With what `status` makes of each."""
        for path in sorted(field.folder.glob("*/state/journal.db")):
            bundle = path.parents[1]
            name = f"journals/{field.folder.name}/{bundle.name}"
            if (status := json.loads(self.bidtree("status", bundle, "--json")))["plan"]:
                self.write_json(f"{name}.json", status, levels=2)
            with closing(sqlite3.connect(path)) as db:
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self.write(f"{name}.db.gz", gzip.compress(path.read_bytes(), mtime=0))


def _shape(value, path=""):
    """Every key, with whether its value is set."""
    if isinstance(value, dict):
        return {each for key in value for each in _shape(value[key], f"{path}.{key}")}
    if isinstance(value, list) and value:
        return {each for entry in value for each in _shape(entry, path)}
    return {(path, isinstance(value, float) or bool(value))}


def _last_sealed(frames_file, child):
    topic = blake2b(child.encode(), digest_size=8).hexdigest()
    frames = [each for each in frames_file.read_text().split() if each.startswith(topic)]
    return {child: [each for each in frames if b"start_s".hex() not in each][-1]}


def _by_line(value, levels):
    """JSON with a line for each entry of the outer levels."""
    if not (levels and value and isinstance(value, dict | list)):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, dict):
        keys = {json.dumps(key, ensure_ascii=False): each for key, each in value.items()}
        entries, ends = [f"{key}: {_by_line(each, levels - 1)}" for key, each in keys.items()], "{}"
    else:
        entries, ends = [_by_line(each, levels - 1) for each in value], "[]"
    return ends[0] + ("\n" + ",\n".join(entries)).replace("\n", "\n ") + "\n" + ends[1]


def main(commit):
    release = Release(commit)
    if not release.inputs.is_dir():
        sys.exit(f"first copy the last release's inputs to {release.inputs}, and add what is new")
    if release.stored.exists():
        sys.exit(f"{release.stored} exists, and what a release has stored never changes")
    with TemporaryDirectory() as scratch:
        pin = Pin(release, Path(scratch))
        steps = pin.interface, pin.trees, pin.outputs, pin.messages, pin.bundles, pin.clearings
        for step in (*steps, pin.rolling):
            print(step.__name__, flush=True)
            step()


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Bundles run as real `bidtree node` processes, and what their logs and journals say."""

import json
import os
import secrets
import subprocess
import threading
from collections import defaultdict

import numpy as np

import bidtree
from bidtree.agents.runtime.journal import latest_plan
from bidtree.topology.deployment.deploy import deploy

from support.commands import COMMAND
from support.trees import feeder, home, tree


def loopback_host():
    """An address of its own, so that tests side by side can use the same ports."""
    return ".".join(["127", *(str(1 + secrets.randbelow(250)) for _ in range(3))])


def town(*homes, host="127.0.0.1", **market):
    homes = homes or (home("a"), home("b", fallback_kw=1))
    lane = feeder("lane", *homes, address=f"{host}:7712", import_limit_kw=4)
    return tree(lane, address=f"{host}:7710", market=market)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class Field:
    def __init__(self, folder, environment=None, prefixes=None):
        self.folder, self.processes = folder, {}
        self.logs = defaultdict(list)
        self._environment, self._prefixes = os.environ | (environment or {}), prefixes or {}
        self._news, self._readers = threading.Condition(), []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill(*self.processes)
        for reader in self._readers:
            reader.join()

    def deploy(self, content):
        return deploy(bidtree.from_dict(content), self.folder)

    def start(self, *names, options=()):
        for name in names:
            command = [
                *self._prefixes.get(name, ()),
                *COMMAND,
                "node",
                self.folder / name,
                *options,
            ]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            self.processes[name] = subprocess.Popen(command, env=self._environment, **pipes)
            self.logs[name] = []
            arguments = self.processes[name], self.logs[name]
            self._readers.append(threading.Thread(target=self._read, args=arguments))
            self._readers[-1].start()

    def kill(self, *names):
        for name in names:
            process = self.processes.pop(name)
            process.kill()
            process.wait()

    def until(self, condition):
        """Look again whenever any node logs."""
        with self._news:
            found = self._news.wait_for(condition, timeout=120)
        assert found, {name: lines[-5:] for name, lines in self.logs.items()}
        return found

    def logged(self, name, event, since=0, **values):
        wanted = ({"event": event} | values).items()
        return self.until(lambda: [e for e in self.logs[name][since:] if wanted <= e.items()])[-1]

    def plan(self, name):
        return latest_plan(self.folder / name / "state" / "journal.db")

    def agreed(self, homes, status="optimal"):
        """Wait for the root's plan, which the schedules of these homes must add up to."""

        def plans():
            root, *others = found = [self.plan(name) for name in ("central", *homes)]
            same = all(found) and all(each["session"] == root["session"] for each in others)
            return same and root["status"] == status and found

        root, *others = self.until(plans)
        load_kw = sum(np.array(each["kw"]) for plan in others for each in plan["schedules"])
        assert np.allclose(load_kw, root["load_kw"], atol=1e-9)
        return root

    def _read(self, process, lines):
        with process.stdout:
            for line in process.stdout:
                with self._news:
                    lines.append(json.loads(line) if line.startswith("{") else {"text": line})
                    self._news.notify_all()

"""A deployed home's memory over many clearings, against a root in this process."""

import io
import secrets
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import bidtree
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.agents.runtime.service import Service, codec_for
from bidtree.protocol.keys import KeyPair
from bidtree.protocol.parent_end import ParentEnd
from bidtree.protocol.sockets import Address
from bidtree.protocol.tally import Tally
from bidtree.scripts.bench import instances
from bidtree.scripts.bench.measure import resident_mb
from bidtree.topology.deployment.deploy import deploy
from bidtree.topology.deployment.key_files import SECRET_FILE, keygen, read_key
from bidtree.topology.errors import RunError
from bidtree.topology.launch.logs import json_log


def home_memory_mb(folder: Path, clearings: int, rounds: int) -> tuple[list[float], int]:
    """The home's resident memory after each clearing, and its journal's final size in bytes."""
    content = instances.street(1, max_rounds=rounds)
    block = content["tree"]["children"][0]
    # A limit makes it solve masters, which is the most that a home does.
    block |= {"import_limit_kw": 4, "public_key": keygen(folder / block["name"])}
    keygen(folder / "central")
    keys = KeyPair(read_key(folder / "central", SECRET_FILE) or "")
    tree = bidtree.from_dict(content)
    codec, tally = (
        codec_for(tree.horizon),
        Tally(json_log(io.StringIO(), "central"), time.monotonic),
    )

    with ExitStack() as stack:
        service = stack.enter_context(closing(Service(tally)))
        children = {block["name"]: block["public_key"]}
        while service.below is None:
            port = 20_000 + secrets.randbelow(10_000)
            try:
                service.below = ParentEnd(
                    Address("127.0.0.1", port, port + 1), children, codec, tally, keys
                )
            except OSError:
                continue
        deploy(replace(tree, root=replace(tree.root, address=f"127.0.0.1:{port}")), folder)
        command = [sys.executable, "-m", "bidtree", "node", str(folder / block["name"])]
        home = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
        stack.callback(home.terminate)

        journal = stack.enter_context(closing(Journal(None, codec)))
        environment = service.environment(journal, settled=lambda _: None)
        root = RootAgent(
            tree.root.own_part(), tree.market, tree.supply, environment, lambda _: None
        )
        sizes_mb = []
        for session in range(1, clearings + 1):
            root.clear(session, within_s=60)
            while root.busy:
                service.turn(root, {})
            if root.outcome is None or root.outcome.ack is None or root.outcome.ack.absences:
                raise RunError(f"the home did not take part in clearing {session}")
            sizes_mb.append(resident_mb(home.pid))
    return sizes_mb, (folder / block["name"] / "state" / "journal.db").stat().st_size

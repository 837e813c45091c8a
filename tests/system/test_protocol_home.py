"""The protocol page is enough: a home that follows it clears under bidtree's own nodes."""

import ast
import re
import sys
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from itertools import groupby
from pathlib import Path

import pytest
import yaml
from nacl.public import Box, PrivateKey, PublicKey

import bidtree
from bidtree.agents.runtime.journal import Journal
from bidtree.agents.runtime.root_agent import RootAgent
from bidtree.agents.runtime.service import Service, codec_for
from bidtree.protocol.parent_end import ParentEnd
from bidtree.protocol.sockets import Address
from bidtree.protocol.tally import Tally

from release.comparing import key_paths
from support import protocol_home
from support.deployment import Field, loopback_host
from support.paths import PROJECT
from support.protocol_home import Car, Home, Kettle
from support.simulation import QUIET
from support.trees import feeder, home, tree

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")

SOURCES = [{"price_per_kwh": [0.5, 0.1, 0.2, 0.3], "quadratic_cost": 0.025}]
STAND_IN = {"type": "load", "kw": 0}
RUN = {"type": "appliance", "kw": 3, "minutes": 60}


def roundings(own):
    kinds = (each["rounding"]["commit"] for each in own.requests if each.get("rounding"))
    return ["commit" if commit else "propose" for commit in kinds]


def assert_all_keys_are_on_the_page(messages):
    page = (PROJECT / "docs/reference/protocol.md").read_text()
    described = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    assert {path.rpartition("/")[2] for path in key_paths(messages)} - described == set()


def test_the_home_imports_only_pyzmq_msgpack_and_the_standard_library():
    nodes = list(ast.walk(ast.parse(Path(protocol_home.__file__).read_text())))
    modules = [alias.name for each in nodes if isinstance(each, ast.Import) for alias in each.names]
    modules += [each.module for each in nodes if isinstance(each, ast.ImportFrom)]
    packages = {module.partition(".")[0] for module in modules}
    assert packages - sys.stdlib_module_names == {"zmq", "msgpack"}


@pytest.mark.parametrize("method", ["nested", "paper"])
def test_without_keys_it_needs_nothing_else(method):
    """Two kettles under the real root, twice. Only split runs would reach the bound of 1.3."""
    homes = home("first", STAND_IN), home("second", STAND_IN)
    market = {"method": method, "round_timeout_s": 100}
    checked, host = bidtree.from_dict(tree(*homes, sources=SOURCES, market=market)), loopback_host()
    codec, tally = codec_for(checked.horizon), Tally(QUIET, time.monotonic)
    with ExitStack() as stack:
        service = stack.enter_context(closing(Service(tally)))
        journal = stack.enter_context(closing(Journal(None, codec)))
        children = {"first": None, "second": None}
        service.below = ParentEnd(Address(host, 7710, 7711), children, codec, tally)
        environment = service.environment(journal, settled=lambda _: None)
        node = checked.root.own_part()
        root = RootAgent(node, checked.market, checked.supply, environment, lambda _: None)
        kettles = [Home(name, Kettle(3), (host, 7710), codec.start_s, 3600) for name in children]
        for each in kettles:
            stack.callback(each.close)

        for session in (1, 2):
            root.clear(session, within_s=100)
            while root.busy:
                service.turn(root, {}, within_s=0.005)
                for each in kettles:
                    each.turn(wait_ms=0)
            plan = journal.confirmed().plan
            assert (plan["session"], plan["status"]) == (session, "rounded")
            assert plan["objective"] == pytest.approx(1.35)
            assert plan["lower_bound"] == pytest.approx(1.3, abs=2e-4)
            assert sorted(each.plan_kw for each in kettles) == [[0, 0, 3, 0], [0, 3, 0, 0]]
            assert not any(each["difference_kwh"] for each in plan["attendance"].values())
            # The search finds nothing better, so the award names bids from before it.
            kinds = [kind for kind, _ in groupby(roundings(kettles[0]))]
            assert kinds == ["propose", *["commit", "propose"] * session]
    assert tally.dropped.keys() <= {"stale", "repeated"}


@contextmanager
def running_from(bundle, device):
    """The home in a thread, set up from its bundle as the page says."""
    settings = yaml.safe_load((bundle / "node.yaml").read_text())
    secret, public = (
        (bundle / f"{key}.key").read_text().split()[1] for key in ("secret", "public")
    )
    parent, horizon = settings["parent"], settings["horizon"]
    box = Box(PrivateKey(bytes.fromhex(secret)), PublicKey(bytes.fromhex(parent["public_key"])))
    host, port = parent["address"].split(":")
    own = Home(
        settings["node"]["name"],
        device,
        (host, int(port)),
        start_s=int(datetime.fromisoformat(horizon["start"]).timestamp()),
        step_s=60 * horizon["step_minutes"],
        keys=(secret, public, parent["public_key"]),
        unseal=lambda sealed: box.decrypt(sealed[24:], nonce=sealed[:24]),
    )
    over = threading.Event()

    def serve():
        with closing(own):
            while not over.is_set():
                own.turn()

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield own
    finally:
        over.set()
        thread.join()


def cleared(folder, device, *neighbours, method="nested", **limit):
    """The home and the root's plan, after a clearing of deployed nodes."""
    host, market = loopback_host(), {"method": method, "round_timeout_s": 100}
    street = feeder("street", home("own", STAND_IN), *neighbours, address=f"{host}:7712", **limit)
    with Field(folder) as field:
        field.deploy(tree(street, sources=SOURCES, market=market, address=f"{host}:7710"))
        with running_from(folder / "own", device) as own:
            field.start("central", "street", *(each["name"] for each in neighbours))
            field.logged("central", "cleared")
        plan = field.plan("central")
        others_kw = [field.plan(each["name"])["load_kw"] for each in neighbours]
    # This status also says that every node confirmed exactly what it was awarded.
    assert plan["status"] == "optimal"
    assert list(map(sum, zip(own.plan_kw, *others_kw, strict=True))) == pytest.approx(
        plan["load_kw"]
    )
    assert_all_keys_are_on_the_page(own.requests)
    return own, plan


@pytest.mark.parametrize(
    ("method", "limit", "optimum"),
    [("paper", {}, 2.275), ("nested", {"import_limit_kw": 4}, 2.3125)],
)
def test_a_car_clears_under_deployed_nodes(tmp_path, method, limit, optimum):
    """The optimum draws [0, 5, 3, 1] kW, or [0, 4, 3.5, 1.5] under the limit."""
    neighbour = home("elm-2", {"type": "ev", "max_kw": 2, "energy_kwh": 3})
    own, plan = cleared(tmp_path, Car(4, 6), neighbour, method=method, **limit)
    assert plan["objective"] == pytest.approx(optimum, rel=1e-4)
    assert sum(own.plan_kw) == pytest.approx(6)


def test_a_car_takes_part_in_the_rounding_of_a_neighbour(tmp_path):
    """The optimum draws [0, 4, 2, 0] kW, with the neighbour's run in the cheapest hour."""
    own, plan = cleared(tmp_path, Car(2, 3), home("b", RUN), import_limit_kw=5)
    assert plan["objective"] == pytest.approx(1.3, rel=1e-4)
    assert own.plan_kw == pytest.approx([0, 1, 2, 0], abs=0.1)
    assert roundings(own)[0] == "propose"


def test_a_kettle_commits_beside_a_run_and_a_car(tmp_path):
    """Two runs of 3 kW and a car under 4 kW: the optimum draws [0, 4, 4, 3]."""
    neighbours = home("b", RUN), home("c", {"type": "ev", "max_kw": 4, "energy_kwh": 5})
    own, plan = cleared(tmp_path, Kettle(3), *neighbours, import_limit_kw=4)
    assert plan["objective"] == pytest.approx(3.125, rel=1e-4)
    assert sorted(own.plan_kw) == [0, 0, 0, 3]
    assert roundings(own)[:2] == ["propose", "commit"]

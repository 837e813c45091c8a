"""One flipped bit anywhere in a journal: a release's, which has no checksums, or today's."""

import random
from contextlib import closing
from functools import cache
from types import SimpleNamespace

import pytest

from bidtree.agents.runtime.agent import Environment
from bidtree.agents.runtime.child_agent import ChildAgent
from bidtree.agents.runtime.service import codec_for
from bidtree.protocol.tally import Tally
from bidtree.scripts.cli.status_text import status_text
from bidtree.topology.deployment.box import Box
from bidtree.topology.deployment.bundle_file import read_bundle
from bidtree.topology.deployment.lasting_journal import KEPT_DAMAGED, LastingJournal
from bidtree.topology.deployment.operation import Operation
from bidtree.topology.deployment.status import read_status

from release.pinned import BRIDGED_FOLDER, BRIDGED_HOME, ROLLING_STOPPED_S
from support.cards import change_value, flip_a_bit
from support.simulation import QUIET

FLIPS = 25


class Restarts:
    def __init__(self, folder):
        self.bundle, self.path = read_bundle(folder), folder / "state/journal.db"
        self._read = cache(lambda shift: read_bundle(folder, shift))

    def run(self):
        """Start the node, control its devices for an hour, and return its journal and its home."""
        now, bundle, nothing = {"s": 0.0}, self.bundle, lambda *_: None
        status_text(read_status(bundle, self.path.parent))
        tally, codec = Tally(QUIET, lambda: now["s"]), codec_for(bundle.node.horizon)
        journal = LastingJournal(self.path, codec, bundle.configuration, tally, lambda: 0, False)
        idle = dict.fromkeys(["exchange", "publish", "close", "drain", "wakeup"], nothing)
        box = Box(
            lambda: ROLLING_STOPPED_S + now["s"],
            lambda _: SimpleNamespace(read=self._read, **idle),
            lambda *_: SimpleNamespace(**idle),
        )
        environment = Environment(lambda: now["s"], nothing, nothing, journal, tally, nothing)
        with (
            closing(journal),
            closing(Operation(bundle, bundle.timetable, environment, box)) as own,
        ):
            agent = ChildAgent(bundle.node, bundle.market, own.environment, serial=1)
            for now["s"] in (0.0, 3600.0):
                agent.advance()
                own.advance(agent)
        return journal, own.site.households[BRIDGED_HOME]


@pytest.fixture
def box(release, tmp_path):
    return Restarts(release.deployment("rolling", "running", tmp_path) / BRIDGED_FOLDER)


def test_the_releases_journal_is_not_taken_for_damaged(box):
    journal, household = box.run()
    assert (journal.damage, journal.write_problem, household.control) == (None, None, "plan")


@pytest.mark.parametrize("upgraded", [False, True])
def test_no_flipped_bit_stops_a_start(box, upgraded):
    if upgraded:
        box.run()
    sound, rng, noticed = box.path.read_bytes(), random.Random(upgraded), 0
    for _ in range(FLIPS):
        box.path.write_bytes(sound)
        flip_a_bit(box.path, rng)
        journal, household = box.run()
        assert (journal.write_problem, len(household.setpoints_kw) > 3) == (None, True)
        noticed += journal.damage is not None
    assert noticed > KEPT_DAMAGED == len(list(box.path.parent.glob("damaged-*-journal.db")))


@pytest.mark.parametrize(
    ("table", "column", "old", "new"),
    [
        ("memory", "value", b'"plans"', b'"plans\xa2'),
        ("memory", "value", b'"step_s"', b'"stdp_s"'),
        ("memory", "value", b'"since_s"', b'"sincd_s"'),
        ("plans", "plan", b'"times"', b'"timew"'),
        ("plans", "plan", b"{", b"z"),
    ],
)
def test_damage_to_a_value_without_a_checksum_is_noticed_in_use(box, table, column, old, new):
    change_value(box.path, table, column, lambda text: text.replace(old, new))
    assert box.run()[0].damage
    assert box.run()[0].damage is None


@pytest.mark.parametrize(("at", "bit"), [(18, 16), (60, 128), (63, 1), (63, 2), (63, 4)])
def test_a_flipped_bit_in_the_header_is_not_taken_for_a_later_format(box, at, bit):
    content = bytearray(box.path.read_bytes())
    content[at] ^= bit
    box.path.write_bytes(content)
    journal, household = box.run()
    assert (journal.damage is not None, household.control) == (True, "plan")


def test_an_emptied_journal_is_reported(box):
    box.path.write_bytes(b"")
    assert box.run()[0].damage == "it is empty"

"""The frames that a release's nodes sent, and the messages in their journals."""

import sqlite3
from contextlib import closing

import msgpack
import yaml

from bidtree.protocol.codec import Codec
from bidtree.protocol.keys import KeyPair, Seal
from bidtree.protocol.sockets import BROADCAST, TOPIC_BYTES, topic_of

from release.comparing import key_paths, lost


def through_todays_codec(payload, slots):
    """Read and written again, so that whatever is not read is missed."""
    body = msgpack.unpackb(payload)
    codec = Codec(body["start_s"], body["step_s"], slots, rolls=True)
    return msgpack.unpackb(codec.encode(codec.decode(payload)))


def frames_of(release):
    return [bytes.fromhex(frame) for frame in release.json("frames.json")]


def test_every_frame_is_read_whole(release):
    for frame in frames_of(release):
        payload = frame[TOPIC_BYTES:]
        assert lost(msgpack.unpackb(payload), through_todays_codec(payload, slots=4)) == []


def test_the_pinned_frames_have_every_type_and_optional_key(release):
    bodies = [msgpack.unpackb(frame[TOPIC_BYTES:]) for frame in frames_of(release)]
    types = {"prices", "bids", "award", "ack", "hello", "welcome"}
    assert {body["type"] for body in bodies} >= types
    assert key_paths(bodies) >= {"/guide/needed/mask", "/rounding/weights", "/absences/name"}
    assert {body["rounding"]["commit"] for body in bodies if body.get("rounding")} == {True, False}
    assert {body["on_off"] for body in bodies if "on_off" in body} == {True, False}


def test_the_messages_of_a_rolling_horizon_are_read_whole(release, tmp_path):
    journal = release.deployment("rolling", "running", tmp_path) / "street/state/journal.db"
    with closing(sqlite3.connect(journal)) as db:
        payloads = [body for (body,) in db.execute("SELECT body FROM messages")]
    bodies = [msgpack.unpackb(payload) for payload in payloads]
    assert {body["type"] for body in bodies if body.get("shift") == 1} == {"prices", "award"}
    assert lost(bodies, [through_todays_codec(payload, slots=8) for payload in payloads]) == []


def test_the_topics_are_the_same(release):
    topics = {BROADCAST, *map(topic_of, ("street", "elm-1", "elm-2"))}
    assert {frame[:TOPIC_BYTES] for frame in frames_of(release)} == topics


def test_a_sealed_award_opens_with_the_bundles_keys(release):
    bundle = release.stored / "deployed/nested/elm-1"
    keys = KeyPair((bundle / "secret.key").read_text().split()[1])
    parent_key = yaml.safe_load((bundle / "node.yaml").read_text())["parent"]["public_key"]
    frame = bytes.fromhex(release.json("sealed.json")["elm-1"])
    award = through_todays_codec(Seal(keys, parent_key).open(frame[TOPIC_BYTES:]), slots=4)
    plan = release.json("journals/nested-awarded/elm-1.json")["plan"]
    assert award["type"] == "award"
    assert (award["session"], award["round"]) == (plan["session"], plan["rounds"])

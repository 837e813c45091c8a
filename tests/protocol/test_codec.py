import tracemalloc
from dataclasses import replace

import msgpack
import numpy as np
import pytest

from bidtree.protocol.codec import Codec, RejectedError
from bidtree.protocol.messages import NEAR_SLOTS, UNBOUNDED_KW, Caps, Needed

from support.messages import CAP_KW, CODEC, MESSAGES, RUNGS_KW, changed, fields


@pytest.mark.parametrize("name", MESSAGES)
def test_a_message_survives_the_wire(name):
    decoded = CODEC.decode(CODEC.encode(MESSAGES[name]))
    assert type(decoded) is type(MESSAGES[name])
    assert repr(decoded) == repr(MESSAGES[name])


def test_version_1_is_what_the_protocol_page_says():
    """Written out by hand, as a home in another language would: small integers, an unknown key."""
    bid = {"load_kw": np.array([1.0, 2.5], "<f8").tobytes(), "benefit": -3}
    body = {"v": 1, "type": "bids", "start_s": 3600, "step_s": 900, "session": 5, "round": 2}
    body |= {"epoch": 9, "bids": [bid], "bound_term": 0.5, "proven": True, "price_check": 7}
    assert fields(MESSAGES["bids"]) == body | {"on_off": False}
    assert repr(CODEC.decode(msgpack.packb(body | {"later": [1]}))) == repr(MESSAGES["bids"])
    assert {
        name: sorted(fields(message)) for name, message in MESSAGES.items() if name != "bids"
    } == {
        name: sorted(f"v type start_s step_s {keys}".split())
        for name, keys in {
            "prices": "session round price_per_kwh best_rounds guide wait_s patient rounding",
            "award": "session round numbers weights price_per_kwh best_round wait_s",
            "ack": "session round plan absences revision",
            "hello": "step welcomed missing revision",
            "welcome": "step waiting known echo",
            "caps": "heard serial cap_kw",
            "demand": "number rungs_kw serial held_kw slack_s drawn_kw unforeseen_kw short_kwh "
            "asks_after",
        }.items()
    }


def vector(*values):
    return np.array(values, "<f8").tobytes()


def test_an_unbounded_cap_is_a_finite_number_on_the_wire():
    assert fields(MESSAGES["caps"])["cap_kw"] == vector(7, -1.5, UNBOUNDED_KW, UNBOUNDED_KW, 0, 3)


@pytest.mark.parametrize(
    "message",
    [
        Caps(heard=3, serial=11),
        replace(MESSAGES["caps"], shift=7),
        replace(
            MESSAGES["demand"],
            shift=7,
            rungs_kw=RUNGS_KW[..., :NEAR_SLOTS],
            held_kw=CAP_KW[..., :NEAR_SLOTS],
        ),
        replace(MESSAGES["hello"], caps=True),
        replace(MESSAGES["welcome"], caps=True),
    ],
    ids=["receipt", "later caps", "short demand", "hello", "welcome"],
)
def test_the_other_forms_under_a_schedule_survive_the_wire(message):
    codec = replace(CODEC, rolls=True)
    assert repr(codec.decode(codec.encode(message))) == repr(message)


def test_the_demand_of_a_long_horizon_is_not_oversize():
    codec, kw = Codec(0, 60, slots=50_000), np.zeros((*RUNGS_KW.shape[:2], 50_001))
    demand = replace(MESSAGES["demand"], rungs_kw=kw, held_kw=kw[0])
    assert codec.decode(codec.encode(demand)).rungs_kw.shape == kw.shape


def with_rungs(rungs, kw):
    rungs_kw = np.minimum(RUNGS_KW, UNBOUNDED_KW)
    rungs_kw[rungs] = kw
    return changed("demand", rungs_kw=vector(rungs_kw))


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "malformed"),
        (b"\xc1", "malformed"),
        (msgpack.packb([1, 2]), "malformed"),
        (changed("bids") + b"\x00", "malformed"),
        (bytes(CODEC.max_bytes + 1), "oversize"),
        (changed("bids", v=2), "wrong_version"),
        (changed("bids", start_s=0), "wrong_horizon"),
        (changed("bids", type="rumour"), "malformed"),
        (changed("bids", round=-1), "malformed"),
        (changed("bids", round=True), "malformed"),
        (changed("bids", bound_term=float("nan")), "non_finite"),
        (changed("bids", bids=[{"load_kw": vector(1, np.inf), "benefit": 0}]), "non_finite"),
        (changed("bids", bids=[{"load_kw": vector(1, 1e200), "benefit": 0}]), "non_finite"),
        (changed("bids", bids=[{"load_kw": vector(1), "benefit": 0}]), "wrong_length"),
        (changed("bids", bids=[]), "wrong_length"),
        (changed("prices", price_per_kwh=vector(np.nan, 0)), "non_finite"),
        (changed("award", weights=vector(0.5, 0.6)), "malformed"),
        (changed("award", weights=vector(1.5, -0.5)), "malformed"),
        (changed("caps", cap_kw=vector(1, 1, 1, 1)), "wrong_length"),
        (changed("caps", cap_kw=vector(1, 1, 1, 1, 1, np.nan)), "non_finite"),
        (changed("caps", cap_kw=vector(1, 1, 1, 1, 1, np.inf)), "non_finite"),
        (changed("caps", cap_kw=7.0), "malformed"),
        (changed("caps", serial=-1), "malformed"),
        (changed("caps", heard=None), "malformed"),
        (changed("caps", shift=1), "wrong_horizon"),
        (changed("demand", shift=1), "wrong_horizon"),
        (changed("demand", held_kw=vector(1)), "wrong_length"),
        (changed("demand", held_kw=vector(np.ones((2, NEAR_SLOTS)))), "wrong_length"),
        (changed("demand", rungs_kw=vector(np.ones((len(RUNGS_KW), 2, 2)))), "wrong_length"),
        (with_rungs(0, np.nan), "non_finite"),
        (with_rungs(1, -5), "malformed"),
        (with_rungs(slice(-2, None), UNBOUNDED_KW), "malformed"),
        (changed("demand", slack_s=-1.0), "malformed"),
        (changed("demand", short_kwh=-1.0), "malformed"),
        (changed("demand", drawn_kw=float("inf")), "non_finite"),
        (changed("demand", unforeseen_kw=float("nan")), "non_finite"),
        (changed("demand", number=-1), "malformed"),
        (changed("demand", asks_after=1.5), "malformed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_rejected_with_its_reason(payload, reason):
    with pytest.raises(RejectedError) as caught:
        CODEC.decode(payload)
    assert caught.value.reason == reason


def test_no_damage_to_a_message_raises_anything_but_a_rejection():
    rng, rejected = np.random.default_rng(0), 0
    for message in MESSAGES.values():
        for _ in range(2000):
            payload = bytearray(CODEC.encode(message))
            for place in rng.integers(len(payload), size=rng.integers(1, 4)):
                payload[place] = rng.integers(256)
            try:
                CODEC.decode(bytes(payload))
            except RejectedError:
                rejected += 1
    assert 1000 < rejected / len(MESSAGES) < 2000


def test_nested_headers_reserve_little_memory():
    tracemalloc.start()
    try:
        for header in (b"\xdc\xff\xff", b"\xdc\x00\xc8"):
            with pytest.raises(RejectedError):
                Codec(0, 60, 96).decode(header * 21_000)
        assert tracemalloc.get_traced_memory()[1] < 4e6
    finally:
        tracemalloc.stop()


def test_needed_releases_only_what_the_parent_has_heard_and_dropped():
    needed = Needed.of({16, 3000, 3007}, unheard=3008)
    kept = [
        number for number in (8, 16, 100, 2999, 3000, 3001, 3007, 3008, 9999) if number in needed
    ]
    assert kept == [16, 100, 3000, 3007, 3008, 9999]


def test_a_reach_is_sent_only_on_request_and_must_be_in_order():
    asking = replace(MESSAGES["prices"], asks_reach=True)
    told = replace(MESSAGES["bids"], reach_kw=np.array([[-1.0, 0.0], [2.0, 3.0]]))
    assert CODEC.decode(CODEC.encode(asking)).asks_reach
    assert fields(told)["reach_kw"] == vector(-1, 0, 2, 3)
    assert CODEC.decode(CODEC.encode(told)).reach_kw.tolist() == told.reach_kw.tolist()
    with pytest.raises(RejectedError, match="least above its most"):
        CODEC.decode(changed("bids", reach_kw=vector(2, 3, -1, 0)))

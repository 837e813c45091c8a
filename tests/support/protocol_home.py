"""A home that follows docs/reference/protocol.md, and shares no code with bidtree.

A deployed parent seals what it sends. Opening that takes NaCl, so the caller supplies `unseal`.
"""

import math
import random
import struct
import time
import zlib
from hashlib import blake2b

import msgpack
import zmq
from zmq.utils import z85

BROADCAST = bytes(8)
NO_STEP = (0, 0, False)


class Car:
    """It can follow any mix of its plans."""

    on_off = False

    def __init__(self, max_kw, energy_kwh):
        self.max_kw, self.energy_kwh = max_kw, energy_kwh

    def best(self, prices, hours):
        load_kw, left_kw = [0.0] * len(prices), self.energy_kwh / hours
        for slot in sorted(range(len(prices)), key=prices.__getitem__):
            load_kw[slot] = min(self.max_kw, left_kw)
            left_kw -= load_kw[slot]
        return load_kw

    def near(self, mix_kw, prices):
        return [mix_kw]


class Kettle:
    """It is on in exactly one slot."""

    on_off = True

    def __init__(self, kw):
        self.kw = kw

    def best(self, prices, hours):
        return self.near([0.0] * len(prices), prices)[0]

    def near(self, mix_kw, prices):
        """The plans with the largest share in the mix first, and then the cheapest."""
        slots = range(len(prices))
        ranked = sorted(slots, key=lambda slot: (-round(mix_kw[slot], 6), prices[slot]))
        return [[self.kw * (slot == on) for slot in slots] for on in ranked[:2]]


class Home:
    """One device, for which every plan has a benefit of 0. It keeps nothing across a restart."""

    def __init__(self, name, device, address, start_s, step_s, keys=None, unseal=None):
        """`keys` are the home's secret and public key and the parent's, as hexadecimal."""
        self.device, self.address, self.keys, self.unseal = device, address, keys, unseal
        self.topic = blake2b(name.encode(), digest_size=8).digest()
        self.header, self.hours = {"v": 1, "start_s": start_s, "step_s": step_s}, step_s / 3600
        self.epoch = random.getrandbits(32)
        self.step, self.reply, self.bids, self.committed_kw = NO_STEP, None, {}, None
        self.heard_s = self.hello_s = -math.inf
        self.said_welcomed = self.hello_wanted = False
        self.requests, self.plan_kw = [], None
        self.context, self.sockets = zmq.Context(), []
        self.connect()

    def connect(self):
        for socket in self.sockets:
            socket.close(linger=0)
        self.sockets = self.down, self.up = [self.context.socket(k) for k in (zmq.SUB, zmq.PUSH)]
        self.up.immediate = True
        for topic in (self.topic, BROADCAST):
            self.down.subscribe(topic)
        host, port = self.address
        for offset, socket in enumerate(self.sockets):
            if self.keys:
                keys = (z85.encode(bytes.fromhex(key)) for key in self.keys)
                socket.curve_secretkey, socket.curve_publickey, socket.curve_serverkey = keys
            socket.connect(f"tcp://{host}:{port + offset}")
        self.connected_s = time.monotonic()

    def close(self):
        self.context.destroy(linger=0)

    def turn(self, wait_ms=50):
        """Take in one message, if one comes, and say hello if that is due."""
        if self.down.poll(wait_ms):
            frame = self.down.recv()
            self.heard_s = time.monotonic()
            sealed = self.keys and frame[:8] != BROADCAST
            self.hear(msgpack.unpackb(self.unseal(frame[8:]) if sealed else frame[8:]))
        now_s = time.monotonic()
        if now_s - max(self.heard_s, self.connected_s) > 15:
            self.connect()
        welcomed, pause_s = now_s - self.heard_s < 15, 0.25 if self.hello_wanted else 5
        if welcomed != self.said_welcomed or now_s - self.hello_s >= pause_s:
            step = dict(zip(("session", "round", "award"), self.step, strict=True))
            revision = self.reply["revision"] if step["award"] else 0
            hello = {"step": step, "welcomed": welcomed, "missing": 0, "revision": revision}
            sent = self.send({"type": "hello"} | hello)
            self.hello_s, self.said_welcomed, self.hello_wanted = now_s, welcomed, not sent

    def send(self, message):
        """Whether it could: the way up may connect later than the way down."""
        try:
            self.up.send(self.topic + msgpack.packb(self.header | message), zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def hear(self, message):
        if not self.header.items() <= message.items():
            return
        if message["type"] == "welcome":
            self.welcome(message)
        elif message["type"] in ("prices", "award"):
            self.request(message)

    def welcome(self, message):
        step = tuple(message["step"][key] for key in ("session", "round", "award"))
        if 0 < step[0] < message["echo"] == self.step[0]:
            self.step = NO_STEP
        if not message["known"] or (message["waiting"] and step != self.step):
            self.hello_wanted = True
        elif message["waiting"]:
            self.send(self.reply)

    def request(self, message):
        session, round_, is_award = step = (
            message["session"],
            message["round"],
            message["type"] == "award",
        )
        if session > self.step[0]:
            self.bids, self.committed_kw = {}, None
        if step > self.step and (session > self.step[0] or not self.step[2]):
            self.requests.append(message)
            reply = self.confirm(message) if is_award else self.bid(message)
            self.step, self.reply = step, reply | {"session": session, "round": round_}
        if step == self.step:
            self.send(self.reply)

    def bid(self, message):
        prices, guide = floats(message["price_per_kwh"]), message["guide"]
        rounding = message.get("rounding")
        if rounding and not rounding["commit"]:
            plans_kw = self.device.near(self.mix(rounding, prices), prices)
        else:
            if rounding and self.device.on_off:
                self.committed_kw = self.device.near(self.mix(rounding, prices), prices)[0]
            asked = [prices, floats(guide["price_per_kwh"])] if guide else [prices]
            plans_kw = [self.best(each) for each in asked]
        if guide:
            self.bids = {n: kw for n, kw in self.bids.items() if needed(n, **guide["needed"])}
        self.bids.update(enumerate(plans_kw, 8 * message["round"]))
        return {
            "type": "bids",
            "bids": [as_bid(each) for each in plans_kw],
            "bound_term": self.hours
            * sum(p * kw for p, kw in zip(prices, plans_kw[0], strict=True)),
            "proven": True,
            "on_off": self.device.on_off,
            "price_check": zlib.crc32(message["price_per_kwh"]),
            "epoch": self.epoch,
        }

    def confirm(self, award):
        prices = floats(award["price_per_kwh"])
        self.plan_kw = self.device.near(self.mix(award, prices), prices)[0]
        return {"type": "ack", "plan": as_bid(self.plan_kw), "absences": [], "revision": 1}

    def best(self, prices):
        return self.committed_kw or self.device.best(prices, self.hours)

    def mix(self, part, prices):
        numbers = [number for (number,) in struct.iter_unpack("<I", part["numbers"])]
        if not numbers or not all(number in self.bids for number in numbers):
            return self.best(prices)
        weighted = list(zip(floats(part["weights"]), map(self.bids.get, numbers), strict=True))
        return [sum(weight * kw[slot] for weight, kw in weighted) for slot in range(len(prices))]


def needed(number, oldest, unheard, mask, **_):
    bit = unheard - 1 - number
    if 0 <= bit < 512:
        return int.from_bytes(mask, "little") >> bit & 1
    return bit < 0 or number >= oldest


def floats(vector):
    return [value for (value,) in struct.iter_unpack("<d", vector)]


def as_bid(load_kw):
    return {"load_kw": struct.pack(f"<{len(load_kw)}d", *load_kw), "benefit": 0}

"""CURVE key pairs, and the sealing of what is for one child alone."""

from dataclasses import dataclass, field

import zmq
from zmq.utils import z85

from bidtree.protocol.codec import RejectedError

KEY_BYTES = 32


@dataclass(frozen=True)
class KeyPair:
    """Keys are 64 hexadecimal digits, which survive YAML, shells and e-mail unharmed."""

    secret: str = field(repr=False)

    @staticmethod
    def generate() -> "KeyPair":
        return KeyPair(z85.decode(zmq.curve_keypair()[1]).hex())

    @property
    def public(self) -> str:
        return z85.decode(zmq.curve_public(as_z85(self.secret))).hex()


def is_key(text: str) -> bool:
    return len(text) == 2 * KEY_BYTES and all(digit in "0123456789abcdef" for digit in text)


def as_z85(key: str) -> bytes:
    return bytes(z85.encode(bytes.fromhex(key)))


class Seal:
    """NaCl's box between a parent and one child. Any subscriber can read any topic on PUB/SUB."""

    def __init__(self, own: KeyPair, other_public: str) -> None:
        # Imported here because a tree on loopback has no keys.
        from nacl.public import Box, PrivateKey, PublicKey

        self._box = Box(
            PrivateKey(bytes.fromhex(own.secret)), PublicKey(bytes.fromhex(other_public))
        )

    def close(self, payload: bytes) -> bytes:
        return bytes(self._box.encrypt(payload))

    def open(self, sealed: bytes) -> bytes:
        from nacl.exceptions import CryptoError

        try:
            return self._box.decrypt(sealed)
        except CryptoError:
            raise RejectedError("malformed", "not sealed to this node's key") from None

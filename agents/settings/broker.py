"""What a tree file says about a node's MQTT broker."""

from collections.abc import Iterator
from dataclasses import dataclass

from bidtree.agents.settings.fields import Settings, flag, integer, number, text


@dataclass(frozen=True, kw_only=True)
class Broker(Settings):
    """An MQTT broker. Files are on the node's box, and relative to its bundle."""

    shorthand = "host"

    host: str = text("Its name or IP address.")
    port: int | None = integer(
        "Default: 1883, or 8883 with `tls`.", default=None, least=1, most=65535
    )
    username: str | None = text("Default: none.", default=None)
    password_file: str | None = text("Holds the password, on one line.", default=None, longest=4096)
    tls: bool = flag("Encrypt, and check the broker's certificate and name.", default=False)
    ca_file: str | None = text(
        "With `tls`: the certificates to trust. Default: the system's.", default=None, longest=4096
    )
    topic: str | None = text("What its topics begin with. Default: `bidtree/NAME`.", default=None)
    discovery_prefix: str = text("Home Assistant's discovery prefix.", default="homeassistant")
    stale_minutes: float = number(
        "A reading that is older gives way to the model.", "min", default=30.0, above=0
    )
    meter_stale_minutes: float | None = number(
        "The same for `meter`. Default: 2, or `stale_minutes` if that is less.",
        "min",
        default=None,
        above=0,
    )
    meter_margin_kw: float | None = number(
        "Kept free while the meter is stale. Default: the square root of the node's homes.",
        "kW",
        default=None,
        least=0,
    )

    def problems(self) -> Iterator[tuple[str, str]]:
        if any(mark in self.host for mark in "/@ ") or self.host.count(":") == 1:
            yield "host", "expected only a name or an IP address; port and tls have their own keys"
        if self.password_file and not self.username:
            yield "username", "missing: a password needs one"
        if self.ca_file and not self.tls:
            yield "ca_file", "has no effect without tls: true"
        for key in ("topic", "discovery_prefix"):
            topic = getattr(self, key)
            if topic and ({"+", "#"} & set(topic) or topic.endswith("/")):
                yield key, "expected a topic without +, # or a final /"

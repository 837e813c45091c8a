"""A home's bridge to real devices, over MQTT. Only `client` imports paho."""

NOT_REACHED = "not reached yet"
"""A link's state until its first try has ended."""

"""A home's bridge to real devices, over MQTT. Only `client` imports paho."""

"""Devices through time: their state, and what they do now. No sockets, files or clocks."""

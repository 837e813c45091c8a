"""Pools, masters, supply and bounds: pure maths, with no sockets, files or clocks."""

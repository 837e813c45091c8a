"""Reads pandapower's network files, and checks that children fit on a network."""

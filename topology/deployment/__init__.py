"""Nodes on hosts of their own: bundles, keys, units, and the process that runs one."""

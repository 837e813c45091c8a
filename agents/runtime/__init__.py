"""Sockets, time and faults around a coordinator: the agents, the roll call and the journal."""

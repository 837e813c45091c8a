"""One module for each device type, and what they share. No sockets, files or clocks."""

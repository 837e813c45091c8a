"""Device models: pure maths, with no sockets, files or clocks."""

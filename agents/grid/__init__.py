"""A feeder's own electrical network, and the power flows in it."""

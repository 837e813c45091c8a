"""What a node does: central, feeder and home."""

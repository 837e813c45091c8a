"""From a tree file to a checked `Tree`, and back."""

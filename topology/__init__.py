"""From a tree file to running nodes, and back to results."""

"""A tree on a simulated clock."""

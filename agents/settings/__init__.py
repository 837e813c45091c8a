"""Field declarations, the horizon, units, and the blocks of a tree file that hold no maths."""

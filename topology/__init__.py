"""From a tree file to running nodes, and back to results."""

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""A node's environment. Nodes share cores, and a journal replays only if sums round the same."""

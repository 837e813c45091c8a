"""`bidtree bench`: speed and memory as ratios from one run, beside the alternatives."""

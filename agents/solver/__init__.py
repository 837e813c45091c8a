"""Linear expressions, and the solvers that take them."""

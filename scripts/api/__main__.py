"""`python -m bidtree`."""

from bidtree.scripts.cli import main

main()

"""Exit statuses and arguments that the commands share."""

from pathlib import Path

import click

BAD_INPUT, FAILED = 2, 1

PATH = click.Path(path_type=Path, readable=False)
tree_argument = click.argument("tree_file", metavar="TREE", type=PATH)
out_option = click.option(
    "--out", type=PATH, metavar="DIR", default="results", show_default=True, help="Output folder."
)

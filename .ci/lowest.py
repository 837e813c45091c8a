"""Print what a user may install as requirements, each held at its declared lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["dask"], *extras["mqtt"], *extras["grid"]):
    print(requirement.replace(">=", "=="))

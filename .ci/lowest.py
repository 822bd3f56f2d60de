"""Prints pip requirements that pin each dependency, and each extra for users, to its lower bound."""

import pathlib
import sys
import tomllib

FOR_DEVELOPERS = {"benchmarks", "lint", "notebooks", "test"}

project = tomllib.loads((pathlib.Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
extras = [needs for name, needs in project["optional-dependencies"].items() if name not in FOR_DEVELOPERS]
for requirement in sum(extras, project["dependencies"]):
    name, bound, version = requirement.partition(">=")
    if not bound:
        sys.exit(f"{requirement} has no lower bound in pyproject.toml.")
    print(f"{name}=={version}")

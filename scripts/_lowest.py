"""Print pip constraints that hold each dependency at the lowest version in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["test"] + extras["torch"]:
    found = re.match(r"([\w.-]+)[^;]*?>=\s*([\w.]+)", requirement)
    if found is None:
        sys.exit(f"error: give {requirement} a lower bound (>=) in pyproject.toml")
    print("==".join(found.groups()))

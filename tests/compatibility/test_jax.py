"""What the project asks of JAX by name exists in the JAX that is installed.

Some of it is used only on a cluster or in the benchmark, where no other test would meet it.
"""

import ast
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[2]
SOURCE = "\n".join(
    path.read_text(encoding="utf-8")
    for folder in ("jaxspec", "experiments", "scripts")
    for path in sorted(ROOT.glob(f"{folder}/**/*.py"))
)


def test_every_config_name_exists():
    names = set(re.findall(r"config(?:\.update\(\"|\.values\[\"|\.)(jax_\w+)", SOURCE))
    assert "jax_enable_x64" in names and names <= jax.config.values.keys()


@pytest.mark.parametrize(("name", "value"), sorted(re.findall(r'"(xla_\w+)": ([^,}\n]+)', SOURCE)))
def test_every_compiler_option_is_accepted(name, value):
    assert jax.jit(lambda x: x + 1, compiler_options={name: ast.literal_eval(value)})(1) == 2


def test_nothing_private_is_imported():
    assert not re.findall(r"\b(?:jax|jaxlib|optax|numpy|scipy|typer)\._[a-z]\w*", SOURCE)

import logging
import os
import subprocess
import sys

import jax
import jaxlib
import pytest

from jaxspec.runtime import configure, trim_cache
from jaxspec.xla_flags import SMALL_LOOPS, compile_small_loops_whole

PROGRAM = """
import jax, jaxspec as js
js.scenarios, js.solve
assert not jax.config.jax_enable_x64 and jax.config.jax_compilation_cache_dir is None
js.configure()
print(jax.jit(lambda x: x + 1e-12)(1.0) > 1)
"""


def test_configure_gives_float64_and_a_private_cache(tmp_path):
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run():
        command = [sys.executable, "-c", PROGRAM]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert (done.stdout, done.stderr) == ("True\n", "")

    for _ in ("a new folder", "one that others can read"):
        run()
        assert (tmp_path / "jaxspec").stat().st_mode & 0o777 == 0o700
        (tmp_path / "jaxspec").chmod(0o755)
    assert list(tmp_path.glob("jaxspec/*lambda*-cache"))


DEFAULTS = {
    "jax_enable_x64": False,
    "jax_enable_compilation_cache": True,
    "jax_compilation_cache_dir": None,
    "jax_compilation_cache_max_size": -1,
    "jax_persistent_cache_min_compile_time_secs": 1.0,
    "jax_logging_level": "NOTSET",
}


@pytest.fixture
def updates(monkeypatch, tmp_path):
    """The changes that `configure` asks of a JAX 0.10 with these settings and variables."""

    def updates(settings=(), variables=()):
        asked = {}
        with monkeypatch.context() as patch:
            for name in [*map(str.upper, DEFAULTS), "TF_CPP_MIN_LOG_LEVEL"]:
                patch.delenv(name, raising=False)
            for name, value in {"XDG_CACHE_HOME": tmp_path, **dict(variables)}.items():
                patch.setenv(name, str(value))
            patch.setattr(jaxlib, "__version__", "0.10.0")
            patch.setattr(type(jax.config), "values", DEFAULTS | dict(settings))
            patch.setattr(jax.config, "update", asked.__setitem__)
            configure()
        return asked

    return updates


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax_compilation_cache_dir", "mine"),
        ("jax_persistent_cache_min_compile_time_secs", 7.0),
        ("jax_persistent_cache_min_compile_time_secs", 0.0),
        ("jax_logging_level", "INFO"),
    ],
)
def test_a_setting_that_the_user_chose_stays(updates, name, value):
    assert name in updates() and name not in updates({name: value})


def test_a_variable_stays_even_at_jaxs_default(updates):
    assert not updates(variables={name.upper(): value for name, value in DEFAULTS.items()})
    assert "jax_logging_level" not in updates(variables={"TF_CPP_MIN_LOG_LEVEL": 0})


def test_a_cache_that_is_off_gets_no_folder_and_a_larger_one_keeps_its_size(
    updates, tmp_path, monkeypatch
):
    assert updates({"jax_enable_compilation_cache": False}) == {"jax_enable_x64": True}
    assert not list(tmp_path.iterdir())
    (entry := tmp_path / "jaxspec" / "a-cache").parent.mkdir()
    entry.write_bytes(b"code")
    monkeypatch.setattr("jaxspec.runtime.CACHE_BYTES", 1)
    updates({"jax_compilation_cache_max_size": 1000})
    assert entry.exists()


def test_pythons_log_levels_stay_and_so_do_xlas_errors_where_none_is_false(tmp_path):
    program = f"""
import logging, jax, jaxspec as js
jax.config.update("jax_persistent_cache_min_compile_time_secs", 7)
loggers = logging.getLogger("jax"), logging.getLogger("jaxlib")
loggers[0].setLevel({logging.ERROR}), loggers[1].setLevel({logging.INFO})
update, names = jax.config.update, []
jax.config.update = lambda name, value: (names.append(name), update(name, value))
js.configure()
print(*(x.level for x in loggers), jax.config.jax_persistent_cache_min_compile_time_secs)
assert "jax_logging_level" not in names or jax.__version_info__ < (0, 11)
"""
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment)
    assert list(map(float, printed.split())) == [logging.ERROR, logging.INFO, 7]


def test_the_cache_loses_its_oldest_entries(tmp_path):
    for seconds, name in enumerate(["notes", "old-cache", "mid-cache", "new-cache"]):
        (tmp_path / name).write_bytes(bytes(1000))
        os.utime(tmp_path / name, (seconds, seconds))
    trim_cache(tmp_path, 2000)
    assert {path.name for path in tmp_path.iterdir()} == {"notes", "mid-cache", "new-cache"}


OURS = f"--xla_backend_extra_options={SMALL_LOOPS}=100000000"


@pytest.mark.parametrize(
    ("version", "flags", "expected"),
    [
        ("0.10.1", "", OURS),
        ("0.11.2", "--xla_dump_to=here", f"{OURS} --xla_dump_to=here"),
        ("0.10.1", f"--xla_backend_extra_options={SMALL_LOOPS}=0", None),
        ("0.10.1", OURS, None),
        ("0.10.1", "flags.txt", None),
        ("0.12.2", "", None),
    ],
)
def test_the_compiler_flag_joins_the_users_own(monkeypatch, version, flags, expected):
    monkeypatch.setattr(jaxlib, "__version__", version)
    monkeypatch.setenv("XLA_FLAGS", flags)
    compile_small_loops_whole()
    assert os.environ["XLA_FLAGS"] == (expected or flags)

"""Run the examples of the README and the docs, each page from the top in an empty folder."""

import doctest
import importlib.metadata
import importlib.util
import operator
import re
import shlex
from pathlib import Path

import pytest

import jaxspec
from jaxspec.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CHANGELOG = ROOT / "docs/changelog.md"  # It names what is gone.
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def marked(page):
    marks = {
        "torch": "import torch" in page.read_text(encoding="utf-8"),
        "smoke": page.name == "README.md",
        "slow": page.name != "README.md",
    }
    return pytest.param(page, marks=[getattr(pytest.mark, x) for x in marks if marks[x]])


@pytest.mark.parametrize("page", [*map(marked, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            if "import torch" in code:
                pytest.importorskip("torch")
            exec(compile(code, str(page), "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("jaxspec "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


@pytest.mark.parametrize("page", sorted({*PAGES} - {CHANGELOG}), ids=lambda page: page.name)
def test_the_names_exist(page):
    for name in re.findall(r"`(?:js|jaxspec)\.(\w+(?:\.\w+)*)", page.read_text(encoding="utf-8")):
        if not name.startswith("torch") or importlib.util.find_spec("torch"):
            operator.attrgetter(name)(jaxspec)


def test_the_version_is_the_projects():
    assert jaxspec.__version__ == importlib.metadata.version("jaxspec-spectrum")


def test_the_docstrings_examples():
    sources = [path for path in ROOT.glob("jaxspec/**/*.py") if b">>> " in path.read_bytes()]
    assert sources
    for path in sources:
        module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        assert doctest.testmod(module).failed == 0

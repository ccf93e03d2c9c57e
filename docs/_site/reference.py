"""Write the API reference from what the package exports, and warn of any name that it lacks."""

import enum
import importlib
import inspect
import re
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace

from jaxtyping import ArrayLike, PRNGKeyArray
from sphinx.addnodes import pending_xref
from sphinx.ext.autodoc.mock import mock
from sphinx.util import logging
from sphinx.util.typing import stringify_annotation

import jaxspec as js

log = logging.getLogger(__name__)


def setup(app):
    with mock(["torch"]):  # The site builds without PyTorch.
        importlib.import_module("torch").compiler = SimpleNamespace(disable=lambda f: f)
        importlib.import_module("jaxspec.torch")
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", mark_code)
    app.connect("autodoc-process-signature", shorten_types)
    app.connect("doctree-read", link_to_the_nearest)
    app.connect("missing-reference", link_from_the_top)
    app.connect("env-check-consistency", require_every_name)


def public_modules():
    """Each public module's exports, by their full names."""
    modules = [js, *filter(inspect.ismodule, (getattr(js, n) for n in js.__all__)), js.torch]
    return {
        module: {
            f"{module.__name__}.{name}": value
            for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
            if not inspect.ismodule(value := getattr(module, name))
        }
        for module in modules
    }


def write_pages(app):
    folder = Path(app.srcdir, "reference")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    modules = public_modules()
    shown = [value for names in modules.values() for value in names.values()]

    def write(stem, title, heading, names):
        entries = []
        for name, value in names.items():
            entries.append(entry(name, value))
            for other in types_named_by(value):
                if other not in shown:
                    shown.append(other)
                    entries.append(entry(f"{other.__module__}.{other.__name__}", other))
        text = "\n".join([title, "=" * len(title), "", heading, "", *entries])
        (folder / f"{stem}.rst").write_text(text, encoding="utf-8")

    for module, names in modules.items():
        if module is js:
            methods = {name: value for name, value in names.items() if is_about_methods(value)}
            write("jaxspec-methods", "jaxspec: methods", "", methods)
            names = {name: value for name, value in names.items() if name not in methods}
        write(module.__name__, module.__name__, f".. automodule:: {module.__name__}", names)


def is_about_methods(value):
    is_method = inspect.isclass(value) and issubclass(value, js.Method | js.Block | js.Start)
    return is_method or isinstance(value, Mapping)


def types_named_by(value):
    """The classes beside `value` that it returns or mentions, which users meet but never import."""
    if not callable(value):
        return []
    text = f"{value.__doc__} {getattr(value, '__annotations__', {}).get('return')}"
    return [
        other
        for name, other in vars(sys.modules[value.__module__]).items()
        if inspect.isclass(other)
        and other.__module__ == value.__module__
        and re.search(rf"[`.]{name}[`'\]]", text)
    ]


def entry(name, value):
    if isinstance(value, Mapping):
        rows = [f'   - `"{key}"`: `{type(x).__name__}`' for key, x in value.items()]
        return "\n".join(
            [
                f".. py:data:: {name}",
                "",
                "   Methods by the names that ``solve`` takes.",
                "",
                *as_rst(rows),
                "",
            ]
        )
    if not inspect.isclass(value):
        return f".. autofunction:: {name}\n"
    if issubclass(value, enum.Enum):
        rows = [f"   - ``{x.name} = {x.value}``: {getattr(x, 'message', '')}" for x in value]
        return "\n".join([f".. autoclass:: {name}()", "   :members:", "", *as_rst(rows), ""])
    if issubclass(value, js.Method) and value is not js.Method:  # Only the driver calls its steps.
        return f".. autoclass:: {name}\n"
    # The signature and the docstring show the fields.
    fields = getattr(value, "_fields", None) or getattr(value, "__dataclass_fields__", ())
    hidden = ", ".join([*fields, "tree_flatten_with_keys", "tree_unflatten"])
    return (
        f".. autoclass:: {name}\n   :members:\n   :undoc-members:\n   :exclude-members: {hidden}\n"
    )


def as_rst(lines):
    """Docstrings mark code as Markdown does. A name becomes a link, if the reference has it."""

    def code(found):
        if (text := found[1]) is None:  # It is reStructuredText already, such as a formula.
            return found[0]
        marked = f":py:obj:`{text}`" if re.fullmatch(r"\w[\w.]*", text) else f"``{text}``"
        return marked + "\\ " * found.string[found.end() :][:1].isalnum()

    return re.sub(r"``.+?``|:\w+:`[^`]+`|`([^`]+)`", code, "\n".join(lines)).split("\n")


def mark_code(app, what, name, value, options, lines):
    lines[:] = as_rst(lines)


def shorten_types(app, what, name, value, options, arguments, result):
    def shorten(text):
        for short, alias in (("ArrayLike", ArrayLike), ("PRNGKeyArray", PRNGKeyArray)):
            text = text.replace(stringify_annotation(alias, "smart"), short)
        text = re.sub(r"\(<function [^()]*>\)|<factory>", "...", text)
        text = re.sub(r"<function (\w+)>", r"\1", text).replace("[[...], ", "[..., ")
        return re.sub(r"~?\b(?:(?:jax|jaxspec|jaxtyping|numpy|optax)\.)(?:\w+\.)*", "", text)

    return arguments and shorten(arguments), result and shorten(result)


def link_to_the_nearest(app, page):
    """Look a type up in the page's module first: there are two classes named `Solution`."""
    for node in page.findall(pending_xref):
        node.attributes.pop("refspecific", None)


def link_from_the_top(app, env, node, text):
    """Let `Problem` mean `jaxspec.Problem` in any module."""
    if node.get("refdomain") == "py" and node["reftarget"][:1].isupper():
        target = f"jaxspec.{node['reftarget']}"
        domain = env.get_domain("py")
        return domain.resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, text)
    return None


def require_every_name(app, env):
    for names in public_modules().values():
        for name, value in names.items():
            if name not in env.get_domain("py").objects:
                log.warning(f"{name} is public, but the reference lacks it")
            # A dataclass or a named tuple with no docstring is given its signature as one.
            elif callable(value) and (value.__doc__ or "(").startswith(("(", f"{value.__name__}(")):
                log.warning(f"{name} is public, but has no docstring")

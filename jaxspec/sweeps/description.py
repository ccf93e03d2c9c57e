"""A method or a scenario as JSON data, which differs whenever the two could behave differently.

It is the same in every process, unlike a `repr` or a pickle, and it covers lambdas and notebooks.
"""

import copyreg
import dataclasses
import dis
import functools
import hashlib
import inspect
import json
import math
import os
import secrets
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# A word with one of these endings that names a file stands for the file's contents.
_DATA_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".csv", ".tsv", ".txt", ".json", ".pkl")
_LONGEST = 4000  # characters, beyond which a description gives way to its digest
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


class Describer:
    """Call it on anything.

    Attributes:
        opaque: the types whose state it could not see. Each gets a random description, so that it
            never equals another.
        may_read_more: whether it met a folder or part of a file's name. Code may read files by
            those that no description covers.
    """

    def __init__(self) -> None:
        self.opaque: list[str] = []
        self.may_read_more = False
        self._known: dict[int, tuple[Any, Any]] = {}  # Holding the object keeps its id its own.

    def __call__(self, thing: Any) -> Any:
        if thing is None or type(thing) in (bool, int):
            return thing
        if type(thing) is float:
            return thing if math.isfinite(thing) else {"float": repr(thing)}
        if type(thing) is str:
            is_path = thing.lower().endswith(_DATA_SUFFIXES) or os.path.isdir(thing)
            return self._path(thing) if is_path else thing
        if id(thing) not in self._known:
            self._known[id(thing)] = thing, {"again": len(self._known)}  # if it holds itself
            described = self._compound(thing)
            if len(text := json.dumps(described)) > _LONGEST:
                described = {"digest": digest(text.encode())}
            self._known[id(thing)] = thing, described
        return self._known[id(thing)][1]

    def _compound(self, thing: Any) -> Any:
        kind = type(thing)
        if kind is list:
            return [self(x) for x in thing]
        if kind is tuple:
            return {"tuple": [self(x) for x in thing]}
        if kind in (set, frozenset):
            return {"set": sorted((self(x) for x in thing), key=json.dumps)}
        if kind in (dict, types.MappingProxyType):
            return {"dict": [[self(name), self(x)] for name, x in thing.items()]}
        if kind in (bytes, bytearray):
            return {"bytes": digest(thing)}
        if kind is complex:
            return {"complex": repr(thing)}
        if kind is object:  # A marker, which has nothing but its place among the others.
            return {"marker": sum(type(x) is object for x, _ in self._known.values())}
        if kind in (np.ndarray, np.memmap) or isinstance(thing, np.generic | jax.Array):
            return self._array(thing)
        if isinstance(thing, os.PathLike) and _is_installed(kind):
            return {"path": self._path(os.fsdecode(thing))}
        if kind is functools.partial:
            keywords = self._named(dict(sorted(thing.keywords.items())))
            return {"partial": self(thing.func), "args": self(thing.args), "keywords": keywords}
        if kind is types.MethodType:
            return {"method": self(thing.__func__), "of": self(thing.__self__)}
        if kind is types.CodeType:
            # Bytecode, since a notebook has no source, and moving or commenting changes nothing.
            arguments = thing.co_varnames[: thing.co_argcount + thing.co_kwonlyargcount]
            parts = [thing.co_code, list(thing.co_names), list(thing.co_consts), list(arguments)]
            return {"bytecode": digest(json.dumps([self(x) for x in parts]).encode())}
        if inspect.ismodule(thing):
            return {"module": thing.__name__}
        if name := _public_name(thing):
            return {"name": name}
        if inspect.isclass(thing):
            return self._class(thing)
        if inspect.isfunction(thing):
            return self._function(thing)
        if _is_installed(kind) and hasattr(thing, "__wrapped__"):  # such as a jitted function
            return {"wrapper": kind.__qualname__, "of": self(thing.__wrapped__)}
        return self._instance(thing)

    def _named(self, things: dict[str, Any]) -> dict[str, Any]:
        return {name: self(x) for name, x in things.items()}

    def _path(self, name: str) -> Any:
        if os.path.isfile(name):
            return {"file": name, "contents": file_digest(name)}
        self.may_read_more = True
        return name

    def _array(self, array: Any) -> Any:
        dtype = str(array.dtype)
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        array = np.asarray(array)
        if array.dtype.hasobject:
            values = self(array.tolist())
        else:
            values = digest(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return {"array": dtype, "shape": list(array.shape), "values": values}

    def _function(self, function: Any) -> Any:
        code = function.__code__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        held = {
            name: cell.cell_contents for name, cell in cells.items() if cell != types.CellType()
        }
        if not _is_installed(function):
            steps = list(_instructions(code))
            wanted = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
            held |= {
                name: function.__globals__[name] for name in wanted if name in function.__globals__
            }
            words = dict.fromkeys(step.argval for step in steps if step.opcode in dis.hasname)
            held |= _from_own_modules(held, list(words))
            held |= {f".{n}": x for n, x in vars(function).items() if not n.startswith("__")}
        # Ours are judged by their results. `functools.wraps` would lend a user's our `__module__`.
        if str(function.__globals__.get("__name__")).partition(".")[0] == "jaxspec":
            return {"function": function.__qualname__, "uses": self._named(held)}
        return {
            "function": function.__qualname__,
            "code": self(code),
            "defaults": [self(function.__defaults__), self(function.__kwdefaults__)],
            "uses": self._named(held),
        }

    def _class(self, kind: type) -> Any:
        members = {}
        for name, member in vars(kind).items():
            for inner in ("__func__", "fget", "func") if hasattr(member, "__get__") else ():
                member = getattr(member, inner, member)
            if inspect.isfunction(member):
                if member.__code__.co_filename != "<string>" and not _is_generated(name):
                    members[name] = member
            elif not name.startswith(("__", "_abc_")) and (
                callable(member) or not hasattr(member, "__get__")
            ):
                members[name] = member
        bases = [self(base) for base in kind.__bases__]
        return {"class": kind.__qualname__, "bases": bases, "members": self._named(members)}

    def _instance(self, thing: Any) -> Any:
        kind = type(thing)
        if dataclasses.is_dataclass(thing):
            state = {f.name: getattr(thing, f.name, None) for f in dataclasses.fields(thing)}
            for name, value in getattr(thing, "__dict__", {}).items():
                if not isinstance(getattr(kind, name, None), functools.cached_property):
                    state[name] = value
            return {"__class__": self(kind)} | self._named(state)
        try:  # What pickle would need to build it again is all of its state.
            reduce = copyreg.dispatch_table.get(kind)
            recipe: Any = reduce(thing) if reduce else thing.__reduce_ex__(4)
        except Exception:
            self.opaque.append(kind.__qualname__)
            return {"opaque": kind.__qualname__, "token": secrets.token_hex(8)}
        if isinstance(recipe, str):
            return {"__class__": self(kind), "name": recipe}
        parts = [list(part) if isinstance(part, Iterator) else part for part in recipe]
        return {"__class__": self(kind), "state": self(parts)}


def digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def file_digest(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _is_generated(name: str) -> bool:
    """Dataclasses and named tuples write these themselves, and no result depends on them."""
    return name in ("__repr__", "__replace__", "__annotate__", "__annotate_func__")


def _is_installed(thing: Any) -> bool:
    """Whether a module, or that of a class or function, is Python's, a package's or ours."""
    name = thing.__name__ if inspect.ismodule(thing) else str(getattr(thing, "__module__", ""))
    package = name.partition(".")[0]
    if package in ("jaxspec", *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = "site-packages" in file or "dist-packages" in file
    return package != "__main__" and (installed or file.startswith(_STANDARD_LIBRARY))


def _public_name(thing: Any) -> str | None:
    """The name of an installed class or function. Ours leave out the module, which may move."""
    name, home = getattr(thing, "__name__", None), getattr(thing, "__module__", None)
    if not (isinstance(name, str) and isinstance(home, str) and _is_installed(thing)):
        return None
    if not inspect.isclass(thing) and getattr(sys.modules.get(home), name, None) is not thing:
        return None
    return f"jaxspec.{name}" if home.startswith("jaxspec.") else f"{home}.{name}"


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)


def _from_own_modules(things: dict[str, Any], words: list[str], depth: int = 3) -> dict[str, Any]:
    """What a function that mentions `words` may take from the user's modules among `things`."""
    found = {
        f"{name}.{word}": vars(module)[word]
        for name, module in things.items()
        if inspect.ismodule(module) and not _is_installed(module)
        for word in words
        if word in vars(module)
    }
    return found | _from_own_modules(found, words, depth - 1) if found and depth else found

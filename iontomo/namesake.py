"""Lets a lab keep a package of its own that is called `analysis`.

Where there is one, the name is the lab's. Our package is then loaded as `iontomo.analysis`, and
the import statements of our modules, and of no others, are led there. So our source must name
the package only in import statements, or by `__name__` and `__package__`.
"""

import builtins
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

_NAME = "analysis"
_PRIVATE = f"iontomo.{_NAME}"
_ROOT = Path(__file__).resolve().parent.parent


def make_room(*folders: Path) -> None:
    """Step aside if the name is taken, on the path or in `folders`. Call it before any import."""
    if _is_installed():
        return
    # The master forgets each experiment file's imports, but not the finder that they installed.
    sys.meta_path[:] = [finder for finder in sys.meta_path if type(finder).__module__ != __name__]
    if _NAME in sys.modules:
        found = [getattr(sys.modules[_NAME], "__spec__", None)]
    else:
        places = [*map(str, folders), *sys.path]
        # A folder without __init__.py hides nothing, and our package takes its modules in.
        found = [s for p in places if (s := PathFinder.find_spec(_NAME, [p])) and s.origin]
    if not all(map(_is_ours, found[:1])):
        sys.meta_path.insert(0, _Finder())


def our_analysis() -> ModuleType:
    return import_module(_PRIVATE if _is_installed() else _NAME)


def _is_installed() -> bool:
    return any(isinstance(finder, _Finder) for finder in sys.meta_path)


def _is_ours(spec: ModuleSpec | None) -> bool:
    origin = spec and spec.origin
    return bool(origin) and Path(str(origin)).resolve().parent == (_ROOT / _NAME).resolve()


def _import(
    name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
) -> ModuleType:
    if level or name.partition(".")[0] != _NAME:
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(f"iontomo.{name}", globals, locals, fromlist)
    return module if fromlist else sys.modules[_PRIVATE]


class _Loader(SourceFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = ModuleType(spec.name)
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": _import}
        return module


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith("iontomo."):
            return None
        spec = PathFinder.find_spec(name, [str(_ROOT)] if name == _PRIVATE else path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec

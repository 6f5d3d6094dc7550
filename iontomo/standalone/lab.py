"""Finds and loads a lab's experiments and device DB, or those that iontomo ships."""

import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from analysis.errors import InputError
from iontomo.apparatus.loading import ENTRY, FILE
from iontomo.runtime.backend import Table

#: Where our experiments go in a repository that holds a lab's own.
SUBFOLDER = "iontomo"


def shipped_lab() -> Path:
    """The folder with iontomo's own repository/ and device_db.py, in a wheel or a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / "_lab" if (package / "_lab").is_dir() else package.parent


def repository() -> Path:
    return Path("repository") if Path("repository").is_dir() else shipped_lab() / "repository"


def experiment_files(*folders: Path) -> dict[str, Path]:
    """By name. A later folder has its way."""
    return {path.stem: path for folder in folders for path in sorted(folder.glob("[!_]*.py"))}


def find_experiment(name: str) -> Path:
    if name.endswith(".py"):
        if not Path(name).is_file():
            raise InputError(f"There is no experiment file {name}.")
        return Path(name)
    known = experiment_files(shipped_lab() / "repository", repository(), repository() / SUBFOLDER)
    if name.lower() not in known and name not in known:
        raise InputError(f"There is no experiment {name!r}. Choose from {', '.join(known)}.")
    return known.get(name) or known[name.lower()]


def find_device_db(path: Path | None = None) -> Path:
    if path is not None and not path.is_file():
        raise InputError(f"There is no device DB {path}.")
    own = Path("device_db.py")
    if path is None and not own.is_file() and Path(FILE).exists():
        raise InputError(f"There is no {own} beside {FILE}. Name yours with --device-db.")
    return path or (own if own.is_file() else shipped_lab() / own)


def load_experiments(path: Path) -> list[Any]:
    """The experiment classes that ARTIQ would list for a file."""
    from artiq.experiment import EnvExperiment

    return [
        value
        for _, value in inspect.getmembers(_import(path), inspect.isclass)
        if issubclass(value, EnvExperiment)
        and value is not EnvExperiment
        and not value.__name__.startswith("_")
    ]


def load_experiment(path: Path) -> Any:
    classes = load_experiments(path)
    if len(classes) != 1:
        raise InputError(f"{path} must hold exactly one experiment, and has {len(classes)}.")
    return classes[0]


class DeviceDB(Table):
    """A file's device DB."""

    def __init__(self, path: Path) -> None:
        entries = getattr(_import(path), "device_db", None)
        if not isinstance(entries, dict):
            raise InputError(f"{path} defines no dictionary named device_db.")
        entries.setdefault(ENTRY, {"type": "dummy", "file": str(path.resolve().with_name(FILE))})
        super().__init__(entries)


def _import(path: Path) -> ModuleType:
    """Run a lab's Python file as a master would, with its folder and this one on the path."""
    spec = importlib.util.spec_from_file_location(f"iontomo_lab_{path.stem}", path.resolve())
    if spec is None or spec.loader is None:
        raise InputError(f"{path} is not a Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    shipped = path.resolve().parent in (shipped_lab(), shipped_lab() / "repository")
    folders = [str(path.resolve().parent), *[str(Path.cwd())] * (not shipped)]
    sys.path[:0] = folders
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        cause = error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path} cannot be loaded. {cause}") from error
    finally:
        for folder in folders:
            sys.path.remove(folder)
    return module

"""What `iontomo init` adds to a folder, which may be empty or hold a working lab."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from analysis.errors import InputError
from iontomo.apparatus.loading import DRAFT, FILE, load_apparatus, standard_apparatus
from iontomo.apparatus.model import Apparatus
from iontomo.calibration.former_rf import stored_rf
from iontomo.calibration.names import prefix
from iontomo.standalone import lab
from iontomo.standalone.dataset_file import DatasetFile
from iontomo.standalone.draft import draft, standard_draft

_OUR_IMPORT = re.compile(rb"^(from|import) iontomo\b.*\b(experiment|campaign)\b", re.MULTILINE)


def additions(folder: Path, device_db: Path | None) -> tuple[dict[Path, str], list[str]]:
    """The text of each file that the folder should have, and notices. Nothing is written.

    Of these files, only copies of our experiments can exist already.
    """
    shipped = lab.experiment_files(lab.shipped_lab() / "repository").values()
    home = _home(folder / "repository", [path.name for path in shipped])
    texts, notices = {}, []
    for path in shipped:
        if os.path.lexists(home / path.name) and not is_ours(home / path.name):
            notices.append(f"{home / path.name} is not iontomo's, so {path.stem} was not added.")
        else:
            texts[home / path.name] = path.read_text("utf-8")
    table = lab.find_device_db(device_db) if device_db else folder / "device_db.py"
    standard = (lab.shipped_lab() / "device_db.py").read_text("utf-8")
    if not os.path.lexists(table):
        texts[table] = standard
    if os.path.lexists(table.with_name(FILE)):
        return texts, notices
    try:
        ours = table in texts or holds(table, standard)
        bench = standard_apparatus() if ours else _standard_bench(entries := _entries(table), table)
    except InputError as error:
        bench, entries = None, {}
        notices.append(f"{FILE} does not list your devices. {error}")
    if bench is None:
        texts[table.with_name(FILE)] = draft(entries)
        return texts, notices
    stored = stored_rf(DatasetFile(folder).read().get, f"{prefix(False)}calibration.")
    text, complete = standard_draft(bench, stored)
    if complete:
        notices.append(f"{FILE} now has the RF that was stored as calibration values. Check it.")
    if complete or not os.path.lexists(table.with_name(DRAFT)):
        texts[table.with_name(FILE if complete else DRAFT)] = text
    return texts, notices


def is_ours(path: Path) -> bool:
    """Whether a file imports our base of experiments, or our campaign. It is not run."""
    with suppress(OSError):
        return bool(_OUR_IMPORT.search(path.read_bytes()))
    return False


def holds(path: Path, text: str) -> bool:
    return path.is_file() and path.read_text("utf-8", errors="replace") == text


def _home(repository: Path, names: list[str]) -> Path:
    """Our experiments stay where they are. Beside a lab's own, they get a folder."""
    present = [repository / name for name in names if os.path.lexists(repository / name)]
    apart = repository / lab.SUBFOLDER
    if apart.is_dir() or not all(map(is_ours, present)):
        return apart
    return repository if present or not any(repository.rglob("*.py")) else apart


def _entries(path: Path) -> dict[str, object]:
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        return lab.DeviceDB(path).get_device_db()
    finally:
        sys.dont_write_bytecode = before


def _standard_bench(entries: dict[str, object], table: Path) -> Apparatus | None:
    with suppress(InputError):
        return load_apparatus(entries, table.with_name(FILE))
    return None

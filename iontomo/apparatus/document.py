"""A TOML file as people save it, read key by key so that each mistake is named with its place."""

import difflib
import math
import tomllib
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, NoReturn

from analysis.errors import InputError

MAX_BYTES = 64 * 1024


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the likeliest name, or all of them."""
    names = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name[:60].lower(), names, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {names[close[0]]}?"
    return f"Choose from {', '.join(list(names.values())[:20])}." if names else ""


class Section:
    """One table of the file. `place` is the path of keys to it."""

    def __init__(self, values: Any, place: str, known: Collection[str] | None = None) -> None:
        self.place = place
        if not isinstance(values, dict):
            raise InputError(f"{place} is {values!r:.60}, but must be a table, as in {{ … }}.")
        self.values: dict[str, Any] = values
        for key in values if known is not None else ():
            if key not in (known or ()):
                misplaced = " A key belongs to the last [table] above it." * bool(place)
                hint = nearest(key, known or ())
                self.refuse(key, f"is not a key of this file. {hint}{misplaced}".rstrip("."))

    def path(self, key: str) -> str:
        return f"{self.place}.{key:.60}".lstrip(".")

    def refuse(self, key: str, problem: str) -> NoReturn:
        raise InputError(f"{self.path(key)} {problem}{'.' * (problem[-1] != '?')}")

    def get(self, key: str, meaning: str) -> Any:
        if key not in self.values:
            self.refuse(key, f"is missing. Give {meaning}")
        return self.values[key]

    def section(self, key: str, meaning: str, known: Collection[str] | None = None) -> "Section":
        return Section(self.get(key, meaning), self.path(key), known)

    def sections(self, key: str, meaning: str, known: Collection[str]) -> list["Section"]:
        """One table, or a list of them."""
        given = self.get(key, meaning)
        if not isinstance(given, list):
            return [Section(given, self.path(key), known)]
        return [Section(each, f"{self.path(key)}[{i}]", known) for i, each in enumerate(given)]

    def number(self, key: str, meaning: str, low: float, high: float) -> float:
        value = self.get(key, meaning)
        if isinstance(value, bool) or not isinstance(value, int | float):
            self.refuse(key, f"is {value!r:.60}. Give {meaning}, as a plain number")
        if not low <= value <= high:
            self.refuse(key, f"is {value!r:.30}. Give {meaning}, from {low:g} to {high:g}")
        return float(value) if math.isfinite(value) else high

    def flag(self, key: str, default: bool) -> bool:
        value = self.values.get(key, default)
        if not isinstance(value, bool):
            self.refuse(key, f"is {value!r:.60}. Write true or false")
        return value

    def name(self, key: str, meaning: str) -> str:
        value = self.get(key, meaning)
        if not isinstance(value, str) or not value:
            self.refuse(key, f"is {value!r:.60}. Give {meaning}, in quotes")
        return value

    def optional_name(self, key: str) -> str | None:
        return self.name(key, "a name from the device DB") if key in self.values else None

    def names(self, key: str) -> tuple[str, ...]:
        """None, one, or a list of them."""
        given = self.values.get(key, [])
        listed = [given] if isinstance(given, str) else given
        if not isinstance(listed, list) or not all(isinstance(n, str) and n for n in listed):
            self.refuse(key, f'is {given!r:.60}. List names from the device DB, as in ["a", "b"]')
        return tuple(listed)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"It is larger than the limit of {MAX_BYTES // 1024} KiB.")
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("It is not UTF-8, as TOML must be. Save it as UTF-8.") from None
    try:
        return tomllib.loads("\n".join(text.splitlines()))
    except (ValueError, RecursionError) as error:
        if any("___" in line.partition("#")[0] for line in text.splitlines()):
            raise InputError("It is still a draft: fill in each ___.") from None
        raise InputError(
            f"It is not valid TOML: {error}. Write numbers as 80e6 or 0.5, with no unit; names in "
            "straight quotes; true and false in lower case; plain spaces; and each { … } on one "
            "line."
        ) from None

"""The names of columns, states, bases, outcomes and units that need no explaining.

docs/tables.md lists them. For any other, users have `--column` and `--label`: add no more here.
"""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

from analysis.data.schemes import DCQD, GM


def _meanings(names: Mapping[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in names.items() for word in words.split()}


_ROLES = _meanings(
    {
        "prepare": "prepare prep prepared preparation input state inputstate initialstate",
        "measure": "measure meas measurement basis axis observable",
        "setting": "setting circuit label name",
        "outcome": "outcome result bit bits bitstring read",
        "count": "count counts occurrences",
        "probability": "probability p population",
        "percent": "percent",
        "amount": "frequency",  # counts or probabilities, as the cells show
        "shots": "shots total trials repetitions",
        "gate": "gate process",
        "wait": "wait delay time t tau",
        "phase": "phase phi",
        "ignore": "ignore run batch shot index date timestamp note comment",
        **{role: role for role in ("n", "target", "dataset", "unit")},
        **{role: role for role in ("repeats", "parts", "shift", "echo")},
    }
)
#: What stands before or after an outcome, in the name of a column that holds it alone.
_AMOUNTS = {
    "": "amount",
    **_meanings({"count": "n count counts", "probability": "p", "percent": "percent"}),
}
UNITS = {
    "wait": {"min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9},
    "phase": {"deg": math.pi / 180, "rad": 1.0, "pi": math.pi, "turns": math.tau},
}
STATES = _meanings(
    {
        "z+": "z+ +z zp zplus 0 h dark up g",
        "z-": "z- -z zm zminus 1 v bright down e",
        "x+": "x+ +x xp xplus + d",
        "x-": "x- -x xm xminus - a",
        "y+": "y+ +y yp yplus +i",
        "y-": "y- -y ym yminus -i",
        **{name: name for name in (*DCQD.states, *GM.states)},
    }
)
AXES = {f"{word}{axis}": axis for axis in "xyz" for word in ("", "s", "σ", "sigma")}
BITS = _meanings({"0": "0 +1 + plus dark d up g h", "1": "1 -1 - minus bright b s down e v"})
BELL = {name: name for name in ("phi+", "psi+", "psi-", "phi-")}
#: Labs differ on which of each pair is |0>. In the tables above it is the first.
CONVENTIONS = (("dark", "bright"), ("d", "b"), ("d", "s"), ("g", "e"), ("up", "down"), ("h", "v"))


_LETTERS = str.maketrans(
    {"−": "-", "–": "-", "ψ": "psi", "φ": "phi", "π": "pi", "μ": "u", "°": "deg"}
    | dict.fromkeys("\u200b\ufeff", "")
)
_BETWEEN = re.compile(r"[\s_,;/:=|<>⟩〉⊗()\[\]{}'\"‘’“”]+")
_LONGEST = 80


@lru_cache(4096)
def words(cell: str) -> tuple[str, ...]:
    """The cell in lower case, split at spaces, brackets and the like."""
    text = unicodedata.normalize("NFKC", cell[:_LONGEST]).lower().translate(_LETTERS)
    return tuple(filter(None, _BETWEEN.split(text)))


def plain(cell: str) -> str:
    """The cell without its letter case, spaces and brackets."""
    return "".join(words(cell))


def unit_size(role: str, unit: str) -> float | None:
    """A unit of a wait or a phase, or a multiple such as 8ns, in seconds or radians."""
    found = re.fullmatch(r"(\d{0,9}\.?\d{1,9})?(\D+)", unit)
    size = found and UNITS[role].get(found[2])
    return (size * float(found[1] or 1) or None) if found and size else None


@dataclass(frozen=True)
class Heading:
    """What the name of a column says of it."""

    role: str = ""  #: none if it is unknown
    rank: int = 0  #: 1 for the role's own name, and 2 if the user gave it. The highest is read
    unit: str = ""
    outcome: str = ""  #: the one outcome whose counts it holds, as in n0 or P(bright)
    qubit: str = ""  #: the one qubit whose labels it holds, as in prep1


@lru_cache(4096)
def heading(cell: str) -> Heading:
    percent = "%" in cell
    first, *rest = words(re.sub(r"%|^[# ]+|\.0*$", "", cell)) or ("",)
    name, unit = first + "".join(rest), "".join(word for word in rest if word not in ("in", "time"))
    if role := _ROLES.get(name):
        return Heading(
            "percent" if percent and role in _AMOUNTS.values() else role, int(name == role)
        )
    role = _ROLES.get(first, "")
    if role in UNITS and (unit in ("", "mu") or unit_size(role, unit) or set(cell) & set("([")):
        return Heading(role, int(first == role), unit)
    one = re.fullmatch(r"([a-z]+?)(?:q|qubit|ion)?(\d)", name)
    if one and _ROLES.get(one[1]) in ("prepare", "measure"):
        return Heading(_ROLES[one[1]], qubit=one[2])
    for word, role in _AMOUNTS.items():
        for outcome in sorted({name.removeprefix(word), name.removesuffix(word)} - {word and name}):
            # Alone, B may be a field and sd an error bar.
            letters = re.fullmatch(r"(?!up|[bd]{2})[a-z]{1,2}", outcome)
            if (not letters or (word and len(outcome) == 1)) and is_outcome(outcome):
                return Heading("percent" if percent else role, outcome=outcome)
    return Heading()


def is_outcome(name: str) -> bool:
    return bool(re.fullmatch(r"\d{1,4}|0x[\da-f]", name)) or any(
        splits((name,), table, size) for table in (BITS, BELL) for size in (1, 2)
    )


def splits(parts: tuple[str, ...], table: Mapping[str, str], size: int) -> list[tuple[str, ...]]:
    """The ways to read a cell as `size` words of the table. Its own spaces decide, if they can."""
    if len(parts) == size and all(part in table for part in parts):
        return [parts]

    def ways(text: str, size: int) -> Iterator[tuple[str, ...]]:
        if size == 1 and text in table:
            yield (text,)
        for end in range(1, min(len(text), 9) if size > 1 else 0):
            if text[:end] in table:
                yield from ((text[:end], *rest) for rest in ways(text[end:], size - 1))

    return list(ways("".join(parts), size))

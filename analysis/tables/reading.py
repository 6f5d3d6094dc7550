"""What the user says of a file of counts, where the file does not say it."""

import shlex
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace

from analysis.data.counts import listing
from analysis.errors import InputError, quoted
from analysis.tables import spellings
from analysis.tables.spellings import CONVENTIONS, Heading, heading, plain

SCANS = ("decay", "ramsey")
MEANINGS = (
    "prepare, measure, setting, outcome, count, probability, shots, one outcome's counts (n0, n1) "
    "or probability (p0, p1), wait_us, phase_deg, repeats, parts, shift, echo, gate, dataset, "
    "target or ignore"
)
_OPPOSITES = (*CONVENTIONS, ("0", "1"), ("+1", "-1"), ("+", "-"), ("plus", "minus"))
_POLES = ("z+", "z-")


def option(name: str, word: str, meaning: object) -> str:
    """An option as it is typed, for a message."""
    return f"--{name} {shlex.quote(f'{word[:80]}={meaning}')}"


@dataclass(eq=False)
class Reading:
    """The keywords of `analysis.analyze` that concern tables, and the labels as they then stand."""

    gate: str | None = None
    scan: str | None = None
    dataset: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str | int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        names = (self.gate, self.dataset)
        if self.scan not in (None, *SCANS) or not all(isinstance(n, str | None) for n in names):
            raise InputError(
                "scan is decay or ramsey, and gate and dataset are names such as 'Gx'."
            )
        if not isinstance(self.columns, Mapping) or not isinstance(self.labels, Mapping):
            raise InputError("columns and labels are dictionaries, such as {'delay': 'wait_us'}.")
        self.states, self.axes = dict(spellings.STATES), dict(spellings.AXES)
        self.bits, self.bell = dict(spellings.BITS), dict(spellings.BELL)
        self.settled: dict[str, str] = {}  #: the labels whose meaning is no guess
        self.seen: set[str] = set()  #: the names of columns and the labels that a table has
        self.main = True  #: whether it is of the file that is analysed
        self._headings = {}
        for name, meaning in self.columns.items():
            self._headings[plain(str(name))] = replace(heading(str(meaning)), rank=2)
            if not heading(str(meaning)).role:
                raise InputError(f"A column cannot mean {meaning!r}. It can mean {MEANINGS}.")
        for word, given in self.labels.items():
            self._define(plain(str(word)), plain(str(given)))

    def _define(self, word: str, meaning: str) -> None:
        if meaning in _POLES and any(word in pair for pair in CONVENTIONS):
            meaning = str(_POLES.index(meaning))
        tables = (self.bits, self.states, self.axes, self.bell)
        table = next((table for table in tables if meaning in table.values()), None)
        if table is None:
            raise InputError(
                f"A label cannot mean {meaning!r}. It can mean one qubit's outcome (0, 1, phi+), "
                "state (z+, psi1) or basis (x)."
            )
        meanings = {word: meaning}
        if table is self.bits:
            others = {other for pair in _OPPOSITES if word in pair for other in pair} - {word}
            meanings |= dict.fromkeys(others, str(1 - int(meaning)))
            self.states |= {w: _POLES[int(bit)] for w, bit in meanings.items() if w.isalpha()}
        for name, value in meanings.items():
            if table is self.bits and self.settled.get(name, value) != value:
                raise InputError(f"The labels that you gave make {quoted(name)} both 0 and 1.")
            table[name] = self.settled[name] = value

    def heading(self, cell: str) -> Heading:
        self.seen.add(plain(cell))
        return self._headings.get(plain(cell)) or heading(cell)

    def confirm(self, word: str) -> None:
        """Take a label's present meaning as known, in the tables that are read after this one."""
        self.settled |= {w: self.bits[w] for p in CONVENTIONS if word in p for w in p}

    def of_others(self) -> "Reading":
        """For a reference or a readout table, whose columns, labels and data set are the same."""
        other = copy(self)
        other.gate, other.scan, other.main = None, None, False
        return other

    def swapped(self, words: tuple[str, ...]) -> "Reading":
        """With these labels and their opposites exchanged."""
        other = {word: 1 - int(self.bits[word]) for word in words}
        reading = replace(self, labels={**self.labels, **other})
        return reading if self.main else reading.of_others()

    def require_used(self) -> None:
        """A name that no table has is a slip of the pen, and what it was to say is unsaid."""
        known = self.seen | {w for pair in _OPPOSITES if self.seen & set(pair) for w in pair}
        for what, names in (("column", self.columns), ("label", self.labels)):
            if unused := [quoted(str(name)) for name in names if plain(str(name)) not in known]:
                raise InputError(f"No table has the {what} {listing(unused)}. Check --{what}.")

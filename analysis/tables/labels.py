"""From the labels of a table to the states, bases and outcomes of a scheme."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress

from analysis.data.counts import listing
from analysis.data.schemes import SCHEMES, Scheme
from analysis.errors import InputError, quoted
from analysis.tables.reading import Reading, option
from analysis.tables.spellings import CONVENTIONS, plain, splits, words


def _digits(cell: str) -> str:
    """Spreadsheets read bits as numbers, and so turn 01 into 1, 1.0 or 1e0."""
    found = re.fullmatch(r"\d{1,9}([.,]\d*)?(e\+?0*\d)?", cell.strip("'\" ").lower(), re.ASCII)
    value = float(found[0].replace(",", ".")) if found else math.nan
    return str(int(value)) if value.is_integer() else ""


TRAIN_COLUMNS = ("repeats", "parts", "shift", "echo")
_TRAIN_NAME = re.compile(
    r"^(.*?)(?: n ?(\d+))?(?: parts ?(\d+))?(?: shift ?(\S+))?(?: echo (\S+))?$"
)


class Labels:
    """Reads the labels of one table, and keeps those whose meaning it had to assume."""

    def __init__(self, reading: Reading | None = None) -> None:
        self.reading = reading or Reading()
        self.scheme: Scheme | None = None
        self.assumed: list[str] = []  #: one of each pair of labels on which labs differ
        self.bit = ""  #: one of the labels of a qubit's outcome
        self.either_way = False  #: whether the result is the same with 0 and 1 exchanged
        self.notices: list[str] = []

    def setting(self, prepare: str, measure: str) -> tuple[str, str]:
        """A setting in the labels of the table's scheme, which the first setting fixes."""
        schemes = [self.scheme] if self.scheme else SCHEMES
        bases = {scheme: basis for scheme in schemes if (basis := self._basis(measure, scheme))}
        if not bases:
            known = (name for scheme in schemes for name in scheme.measurements)
            raise InputError(_unknown("measure", measure, list(dict.fromkeys(known))))
        for scheme, basis in bases.items():
            if state := self._state(prepare, scheme):
                self.scheme = scheme
                return state, basis
        known = (name for scheme in bases for name in scheme.states)
        raise InputError(_unknown("prepare", prepare, list(known)))

    def joined_setting(self, cell: str) -> tuple[str, ...]:
        """A setting and the `TRAIN_COLUMNS`, from z+,x or a file such as zp_x_n64_echo_y.qasm."""
        name = " ".join(words(re.sub(r"(?is)^(?:.*[/\\])?(.*)\.qasm$", r"\1", cell[:1000])))
        name, *train = _TRAIN_NAME.findall(name)[0]
        parts = name.split()
        for cut in range(1, len(parts)):
            with suppress(InputError):
                return *self.setting(" ".join(parts[:cut]), " ".join(parts[cut:])), *train
        raise InputError(
            f"unknown setting {quoted(cell)}. Name the state and the basis, as in 'z+,x'. For "
            "labels of your own give --label NAME=MEANING, and for waits --column setting=wait_us."
        )

    def _basis(self, cell: str, scheme: Scheme) -> str | None:
        own = {name.replace("_", ""): name for name in scheme.measurements}
        ways = splits(words(cell), self.reading.axes, scheme.qubits)
        names = [plain(cell), *(self._read(way, self.reading.axes) for way in ways)]
        return next((own[name] for name in names if name in own), None)

    def _state(self, cell: str, scheme: Scheme) -> str | None:
        digits, states = _digits(cell), self.reading.states
        parts = (digits.zfill(scheme.qubits),) if digits else words(cell)
        ways = splits(parts, states, scheme.qubits)
        readings = {"".join(map(states.__getitem__, way)): way for way in ways}
        known = [label for label in readings if label in scheme.states]
        if len(known) > 1:
            raise InputError(
                f"the state {quoted(cell)} could be {' or '.join(known)}. Put a space between "
                "the qubits."
            )
        return self._read(readings[known[0]], states) if known else None

    def _read(self, way: tuple[str, ...], table: Mapping[str, str]) -> str:
        self.reading.seen.update(way)
        for word in way:
            related = {other for pair in CONVENTIONS if word in pair for other in pair}
            is_new = related and word not in self.reading.settled and not related & {*self.assumed}
            self.assumed += [word] * bool(is_new and table[word] in ("0", "1", "z+", "z-"))
        return "".join(table[word] for word in way)

    def outcomes(self, cells: Mapping[str, str], names: tuple[str, ...]) -> dict[str, int]:
        """The index among `names` of each cell. `cells` also says where each first stands."""
        size, in_bits = len(names[0]), set(names[-1]) == {"1"}
        numbers = {cell: _digits(cell) for cell in cells}
        signed = any("-1" in plain(cell) for cell in cells)
        decimal = in_bits and size > 1 and any(set(n) - set("01") for n in numbers.values())
        table = self.reading.bits if in_bits else {name: name for name in names}
        if not names[0].isdecimal():
            table, size = self.reading.bell, len(names).bit_length() // 2
        elif signed and in_bits:
            table = {word: bit for word, bit in table.items() if word not in ("0", "+", "-")}
            table["1"] = table["+1"]
        indices = {}
        for cell, place in cells.items():
            text, parts = plain(cell), words(re.sub(r"(?<=1)[.,]0+\b", "", cell))
            if re.fullmatch(r"0x[\da-f]{1,8}", text) or (decimal and numbers[cell]):
                parts = tuple(f"{int(numbers[cell] or text, 10 if numbers[cell] else 16):0{size}b}")
            elif (digits := numbers[cell] or text).isdecimal() and not signed:
                parts = tuple(digits.lstrip("0").zfill(size))
            ways = splits(parts, table, size)
            if len(ways) != 1:
                raise InputError(f"{place}: {_unknown('outcome', cell, list(names), signed)}")
            indices[cell] = names.index(self._read(ways[0], table))
            if in_bits:
                self.bit = min(self.bit or "~", "+1" if signed else ways[0][0])
            self.reading.seen.add(self.bit)
        if decimal and max(int(number or 0) for number in numbers.values()) <= size:
            raise InputError(
                f"the outcomes {listing(map(quoted, cells))} may count bright ions, which does "
                f"not say which ion was bright. Write each as bits, such as {names[1]}."
            )
        if decimal:
            self.notices.append(
                f"The outcomes are read as binary numbers with the first qubit leftmost: 1 is "
                f"{names[1]} and 2 is {names[2]}."
            )
        return indices


def _unknown(column: str, cell: str, known: list[str], signed: bool = False) -> str:
    text = plain(cell)
    if known[0].isdecimal() and set(text) <= set("01") and len(text) > len(known[0]):
        return (
            f"the outcome {quoted(cell)} has {len(text)} bits, but these settings have "
            f"{len(known[0])}. Sum the counts over the extra bits."
        )
    choices = "+1 and -1 for each qubit" if signed else listing(known, 17)
    return (
        f"unknown {column} label {quoted(cell)}. This table takes {choices}. Mend it, or say what "
        f"a qubit's label means with {option('label', cell, 'MEANING')}."
    )


def train_label(repeats: int, parts: int, shift: int, echo: float | None) -> str:
    """A train in words, with its shift in degrees."""
    label = f"n={repeats}" + f" parts={parts}" * (parts != 1 + (echo is not None))
    return (
        label
        + f" shift={shift}deg" * bool(shift)
        + f" echo {echo_label(echo)}" * (echo is not None)
    )


def shift_degrees(cell: str) -> int:
    """A bare number could be in radians, and is refused unless it is 0."""
    found = re.fullmatch(r"(-?\d{1,3})deg|0?|none|-", plain(cell))
    if not found:
        raise InputError(
            f"unknown shift {quoted(cell)}. Give the shift of the drive's phase at each joint in "
            "whole degrees, such as 180deg, and none for a train without one."
        )
    return int(found[1] or 0) % 360


def echo_label(phase: float | None) -> str:
    """The axis of an echo as a table names it."""
    if phase is None:
        return "none"
    degrees = round(math.degrees(phase)) % 180
    return {0: "x", 90: "y"}.get(degrees, f"{degrees}deg")


def echo_phase(cell: str) -> float | None:
    """The inverse of `echo_label`. A bare 0 or 1 could be a phase or a flag, and is refused."""
    text = plain(cell)
    if text in ("", "none", "no", "-"):
        return None
    found = re.fullmatch(r"(-?\d{1,3})deg", {"x": "0deg", "y": "90deg"}.get(text, text))
    if not found:
        raise InputError(
            f"unknown echo {quoted(cell)}. Give the axis of the π pulse as x, y or whole degrees "
            "from x, such as 30deg, and none for a train without one."
        )
    return math.radians(int(found[1]) % 180)

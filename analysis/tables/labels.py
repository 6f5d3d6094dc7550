"""From the labels of a table to the states, bases and outcomes of a scheme."""

import math
import re
from collections.abc import Iterable, Mapping

from analysis.data.counts import listing
from analysis.data.schemes import SCHEMES, Scheme
from analysis.errors import InputError
from analysis.tables.spellings import AXES, BELL, BITS, BY_CONVENTION, STATES, quoted, splits, words

_WHOLE = re.compile(r"(\d{1,30})(?:[.,]0*)?(?:e\+?0{1,3})?|(\d)[.,](\d*?)0*e\+?0*([1-3])", re.ASCII)


def _digits(cell: str) -> str | None:
    """Spreadsheets read bits as numbers, and so turn 01 into 1, 1.0 or 1e0."""
    match = _WHOLE.fullmatch(cell.strip("'\" ").lower())
    if match and match[2]:
        zeros = int(match[4]) - len(match[3])
        return match[2] + match[3] + "0" * zeros if zeros >= 0 else None
    return match[1] if match else None


class Labels:
    """Reads the labels of one table, and keeps what it had to assume."""

    def __init__(self, outcome: str = "outcome") -> None:
        self._outcome_column = outcome
        self.scheme: Scheme | None = None
        self._assumed: dict[str, dict[str, str]] = {"state": {}, "outcome": {}}
        self._notices: list[str] = []

    @property
    def notices(self) -> list[str]:
        return self._notices + [
            f"The {what} "
            + ", and ".join(f"{word} is read as {to}" for word, to in pairs.items())
            + "."
            for what, pairs in self._assumed.items()
            if pairs
        ]

    def setting(self, prepare: str, measure: str) -> tuple[str, str]:
        """A setting in the labels of the table's scheme, which the first setting fixes."""
        schemes = [self.scheme] if self.scheme else SCHEMES
        bases = {scheme: basis for scheme in schemes if (basis := _basis(measure, scheme))}
        if not bases:
            known = dict.fromkeys(name for scheme in schemes for name in scheme.measurements)
            raise InputError(
                f"unknown measure label {quoted(measure)}. This table takes {listing(known, 17)}."
            )
        for scheme, basis in bases.items():
            if state := self._state(prepare, scheme):
                self.scheme = scheme
                return state, basis
        raise InputError(
            f"unknown prepare label {quoted(prepare)}. With the measurement {quoted(measure)}, "
            f"this table takes {listing(name for scheme in bases for name in scheme.states)}."
        )

    def joined_setting(self, cell: str) -> tuple[str, str, str | None, str]:
        """A setting, its repeats and its echo, from z+,x or a file such as zp_x_n64_echo_y.qasm."""
        text = re.sub(r"(?is)^(?:.*[/\\])?(.*)\.qasm$", r"\1", cell[:1000])
        parts, repeats, echo = words(text), None, ""
        if len(parts) > 4 and parts[-2] == "echo":
            parts, echo = parts[:-2], parts[-1]
        if len(parts) > 3 and parts[-2] == "n":
            parts = (*parts[:-2], "n" + parts[-1])
        if len(parts) > 2 and re.fullmatch(r"n\d+", parts[-1]):
            parts, repeats = parts[:-1], parts[-1][1:]
        problem = f"unknown setting {quoted(cell)}. Name the state and the basis, as in 'z+,x'."
        for cut in range(1, len(parts)):
            try:
                return *self.setting(" ".join(parts[:cut]), " ".join(parts[cut:])), repeats, echo
            except _AmbiguousError as error:
                problem = f"in {quoted(cell)}, {error}"
            except InputError:
                continue
        raise InputError(problem)

    def _state(self, cell: str, scheme: Scheme) -> str | None:
        digits = _digits(cell)
        parts = (digits.zfill(scheme.qubits),) if digits else words(cell)
        readings = {
            "".join(STATES[word] for word in way): way
            for way in splits(parts, STATES, scheme.qubits)
        }
        if any("?" in label for label in readings):
            raise _AmbiguousError(
                f"the state {quoted(cell)} is ambiguous, because labs differ on whether R or L is "
                "y+. Write y+ for the one that is (|0> + i|1>)/√2, and y- for the other."
            )
        known = [label for label in readings if label in scheme.states]
        if len(known) > 1:
            raise _AmbiguousError(
                f"the state {quoted(cell)} could be {' or '.join(known)}. Put a space between "
                "the qubits."
            )
        if not known:
            return None
        self._note("state", readings[known[0]], STATES)
        return known[0]

    def outcomes(self, cells: Mapping[str, str], names: tuple[str, ...]) -> dict[str, int]:
        """The index among `names` of each cell. `cells` also says where each first stands."""
        width = len(names[0])
        numbers = {cell: _digits(cell) or "" for cell in cells}
        signed = any("-1" in "".join(words(cell)) for cell in cells)
        in_bits = names[-1] == "1" * width
        decimal = in_bits and width > 1 and any(set(n) - set("01") for n in numbers.values())
        indices = {}
        for cell, place in cells.items():
            text = "".join(words(cell))
            if in_bits and re.fullmatch(r"0x[\da-f]{1,8}", text):
                label = f"{int(text, 16):0{width}b}"
            elif decimal and numbers[cell]:
                label = f"{int(numbers[cell]):0{width}b}"
            elif (digits := numbers[cell] or text.removeprefix("0b")).isdecimal() and not signed:
                label = digits.lstrip("0").zfill(width)
            else:
                label = self._outcome(cell, names, signed) or ""
            if label not in names:
                raise InputError(f"{place}: {_unknown(self._outcome_column, cell, names, signed)}")
            indices[cell] = names.index(label)
        if decimal:
            if max(indices.values()) <= width:
                raise InputError(
                    f"the outcomes {listing(map(quoted, cells))} may count bright ions, which does "
                    f"not say which ion was bright. Write each as bits, such as {names[1]}."
                )
            self._notices.append(
                f"The outcomes are read as binary numbers with the first qubit leftmost: 1 is "
                f"{names[1]} and 2 is {names[2]}."
            )
        return indices

    def _outcome(self, cell: str, names: tuple[str, ...], signed: bool) -> str | None:
        if not names[0].isdecimal():
            table, size, parts = BELL, len(names).bit_length() // 2, words(cell)
        else:
            table, size = dict(BITS), len(names[0])
            parts = words(re.sub(r"(?<=1)[.,]0+\b", "", cell))
            if signed:
                table["1"] = table.pop("0")
        ways = splits(parts, table, size)
        if len(ways) != 1 or (signed and any(word in "+-" for word in ways[0])):
            return None
        self._note("outcome", ("+1" if signed and w == "1" else w for w in ways[0]), BITS)
        return "".join(table[word] for word in ways[0])

    def _note(self, what: str, used: Iterable[str], table: Mapping[str, str]) -> None:
        self._assumed[what] |= {word: table[word] for word in used if word in BY_CONVENTION}


class _AmbiguousError(InputError):
    """A label that is known, but has more than one meaning."""


def _basis(cell: str, scheme: Scheme) -> str | None:
    own = {name.replace("_", ""): name for name in scheme.measurements}
    ways = ["".join(map(AXES.__getitem__, way)) for way in splits(words(cell), AXES, scheme.qubits)]
    return next((own[name] for name in ["".join(words(cell)), *ways] if name in own), None)


def _unknown(column: str, cell: str, names: tuple[str, ...], signed: bool) -> str:
    text = "".join(words(cell))
    if names[0].isdecimal() and set(text) <= set("01") and len(text) > len(names[0]):
        return (
            f"the outcome {quoted(cell)} has {len(text)} bits, but these settings have "
            f"{len(names[0])}. Sum the counts over the extra bits."
        )
    choices = "+1 and -1 for each qubit" if signed else listing(names, 16)
    return f"unknown {column} label {quoted(cell)}. This table takes {choices}."


def echo_label(phase: float | None) -> str:
    """The axis of an echo as a table names it."""
    if phase is None:
        return "none"
    degrees = round(math.degrees(phase)) % 180
    return {0: "x", 90: "y"}.get(degrees, f"{degrees}deg")


def echo_phase(cell: str) -> float | None:
    """The inverse of `echo_label`. A bare 0 or 1 could be a phase or a flag, and is refused."""
    text = "".join(words(cell))
    if text in ("", "none", "no", "-"):
        return None
    found = re.fullmatch(r"(-?\d{1,3})(deg|°)", {"x": "0deg", "y": "90deg"}.get(text, text))
    if not found:
        raise InputError(
            f"unknown echo {quoted(cell)}. Give the axis of the π pulse as x, y or whole degrees "
            "from x, such as 30deg, and none for a train without one."
        )
    return math.radians(int(found[1]) % 180)

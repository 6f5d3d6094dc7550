"""What people call columns, states, bases, outcomes and units."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache


def _meanings(names: Mapping[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in names.items() for word in words.split()}


#: A column that bears the role's own name wins over one with any other of its names.
_ROLES = _meanings(
    {
        "prepare": "prepare prep prepared preparation prepstate preparedstate stateprep input "
        "inputstate in initial initialstate init state",
        "measure": "measure meas measurement basis measbasis measurebasis measurementbasis axis "
        "measaxis measurementaxis observable pauli",
        "setting": "setting circuit configuration config label name",
        "outcome": "outcome result bit bitstring output out read readout",
        "count": "count occurrence event hit tally number ncount numcount",
        "probability": "probability probabilities prob p population pop fraction excitation",
        "percent": "percent percentage pct",
        "amount": "frequency frequencies freq",
        "shots": "shots nshots numshots numberofshots totalshots total counttotal totalcount "
        "ntotal ntot trials ntrials repetitions reps nreps samples",
        "n": "n",
        "repeats": "repeats nrepeats gaterepeats",
        "echo": "echo",
        "gate": "gate process operation",
        "target": "target",
        "wait": "wait waittime waitingtime delay delaytime time t tau τ duration ramseytime "
        "darktime idletime evolutiontime",
        "phase": "phase phi analysisphase ramseyphase",
        # Rows that differ in these alone are of one experiment.
        "remark": "run batch block round repeat repetition rep trial shot index idx id i no nr row "
        "date day timestamp datetime note comment remark file unnamed0",
    }
)
_AMOUNTS = _meanings(
    {
        "count": "counts count num n shots outcome",
        "probability": "probability prob population pop fraction frac p",
        "percent": "percent pct",
        "amount": "frequency freq",
    }
)
UNITS = {
    "wait": {
        name: size
        for size, names in {
            60.0: "min minutes",
            1.0: "s sec secs second seconds",
            1e-3: "ms msec millisecond milliseconds",
            1e-6: "us μs usec μsec microsecond microseconds",
            1e-9: "ns nsec nanosecond nanoseconds",
        }.items()
        for name in names.split()
    },
    "phase": {
        **dict.fromkeys(("deg", "degree", "degrees", "°"), math.pi / 180),
        **dict.fromkeys(("rad", "radian", "radians"), 1.0),
        **dict.fromkeys(("turn", "turns", "2pi"), math.tau),
        "pi": math.pi,
    },
}
STATES = _meanings(
    {
        "z+": "z+ +z zp zplus plusz 0 h dark up ↑ g ground",
        "z-": "z- -z zm zminus minusz 1 v bright down ↓ e excited",
        "x+": "x+ +x xp xplus plusx + plus d",
        "x-": "x- -x xm xminus minusx - minus a",
        "y+": "y+ +y yp yplus plusy +i i plusi",
        "y-": "y- -y ym yminus minusy -i minusi",
        "?": "r l",
        **{f"psi{k}": f"psi{k}" for k in range(1, 5)},
        "gm": "gm",
    }
)
AXES = {f"{word}{axis}": axis for axis in "xyz" for word in ("", "s", "σ", "sigma", "pauli")}
BITS = _meanings(
    {
        "0": "0 +1 + plus dark d up ↑ g ground",
        "1": "1 -1 - minus bright b s down ↓ e excited",
    }
)
BELL = {
    f"{name}{word}": f"{name}{sign}"
    for name in ("phi", "psi")
    for sign, words in (("+", "+ p plus"), ("-", "- m minus"))
    for word in words.split()
}
#: Labs differ on these, so a notice says how they were read.
BY_CONVENTION = {*"hvdabsge↑↓", "dark", "bright", "up", "down", "ground", "excited", "+1", "-1"}

#: pyGSTi's standard gates, in the process language.
GST_GATES = {
    **dict.fromkeys(("Gi", "Gidle", "Gii", "[]"), "identity"),
    **{f"G{axis}{end}": f"r{axis}(pi/2)" for axis in "xyz" for end in ("", "pi2")},
    **{f"G{axis}mpi2": f"r{axis}(-pi/2)" for axis in "xyz"},
    **{f"G{axis}pi4": f"r{axis}(pi/4)" for axis in "xyz"},
    **{f"G{axis}pi": axis for axis in "xyz"},
    "Gh": "h",
    "Gp": "s",
    "Gpdag": "sdg",
    "Gt": "t",
    "Gtdag": "tdg",
    "Gcnot": "cnot",
    "Gcphase": "cz",
    "Gswap": "swap",
    "Giswap": "iswap",
}
#: The outcomes of pyGSTi's early data sets, in which "plus" is the projection on |1>.
GST_OUTCOMES = {"plus": "1", "minus": "0", "upup": "00", "updn": "01", "dnup": "10", "dndn": "11"}

_LETTERS = str.maketrans(
    {"−": "-", "–": "-", "ψ": "psi", "φ": "phi", "π": "pi", "\u200b": "", "\ufeff": ""}
)
_BETWEEN = re.compile(r"[\s_,;/:=|<>⟩〉⊗()\[\]{}'\"‘’“”]+")
_QUBIT = re.compile(r"(q|qubit|ion)?\d")
_PAIRS = ("bb", "bd", "db", "dd")
_LONGEST = 80


@lru_cache(4096)
def words(cell: str) -> tuple[str, ...]:
    """The cell in lower case, split at spaces, brackets and the like."""
    text = unicodedata.normalize("NFKC", cell[:_LONGEST]).lower().translate(_LETTERS)
    return tuple(filter(None, _BETWEEN.split(text)))


def quoted(cell: str) -> str:
    """The cell as the user wrote it, for a message."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")


@dataclass(frozen=True)
class Heading:
    """What the name of a column says of it."""

    role: str = ""  #: none if it is unknown
    exact: bool = False  #: whether it bears the role's own name
    unit: str = ""
    outcome: str = ""  #: the one outcome whose counts it holds, as in n0 or P(bright)
    qubit: str = ""  #: the one qubit whose labels it holds, as in prep1


@lru_cache(4096)
def heading(cell: str) -> Heading:
    name = re.sub(r"(?<=[a-z])\.|\.0+$", "", "".join(words(cell.lstrip("# "))))
    if not re.search(r"[^\d.+e-]", name) and not re.fullmatch(r"[\d+-]{1,4}", name):
        return Heading()  # a number, in a line that is no header
    name = re.sub(r"(?<=[a-z])-(?=[a-z]{3})", "", name)
    percent, name = "%" in name, re.sub("(in)?%", "", name)
    role = _ROLES.get(name) or _ROLES.get(name.removesuffix("s")) or ""
    if percent and role in ("", "probability", "amount", "count") and (role or not name):
        return Heading("percent")
    if role and not (role == "wait" and words(cell)[-1] == "s"):
        return Heading(role, name in (role, f"{role}s"))
    for stem, rest in ((name[:end], name[end:]) for end in range(len(name) - 1, 0, -1)):
        role = _ROLES.get(stem, "")
        if role in UNITS:
            unit = rest.removeprefix("in")
            if unit in UNITS[role] or "".join(words(re.split(r"[(\[]", cell)[0])) == stem:
                return Heading(role, stem == role, unit)
        per_qubit = role in ("prepare", "measure", "outcome") and _QUBIT.fullmatch(rest)
        if per_qubit and name not in ("outcome0", "outcome1"):  # those hold counts, as n0 does
            return Heading(role, qubit=rest[-1])
    return _of_outcome(name, percent)


def _of_outcome(name: str, percent: bool) -> Heading:
    for word, role in {"": "amount", **_AMOUNTS}.items():
        for rest in sorted({name.removeprefix(word), name.removesuffix(word)} - {word and name}):
            letters = rest.isalpha() and len(rest) < 3 and rest != "up"
            if letters and not (word and len(rest) == 1) and rest not in _PAIRS:
                continue  # such as B, sd or se
            if re.fullmatch(r"\d{1,4}|0x[\da-f]", rest) or any(
                splits((rest,), table, size) for table in (BITS, BELL) for size in (1, 2)
            ):
                return Heading("percent" if percent else role, outcome=rest)
    return Heading()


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

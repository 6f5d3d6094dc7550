"""Everything that one run measured, and its form as ARTIQ datasets. See docs/file-format.md."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from analysis.data.evolution import Evolution
from analysis.errors import InputError

FORMAT_VERSION = 3
PREFIX = "iontomo."
MAX_SHOTS = 20_000_000
MAX_IONS = 4
KINDS = ("tomography", "pauli", "scan", "dcrt", "ramsey", "decay", "calibration", "gate_error")

_TEXTS = ("experiment", "kind", "process", "readout")
# Name: (dimensions, accepted numpy kinds).
_ARRAYS = {
    "target": (2, "fc"),
    "states": (3, "fc"),
    "effects": (4, "fc"),
    "waits": (1, "f"),
    "thresholds": (1, "iuf"),
    "confusion": (2, "f"),
    "configuration": (1, "iu"),
    "counts": (2, "iu"),
    "cooling_counts": (1, "iu"),
    "times": (1, "f"),
    "valid": (1, "b"),
    "repeats": (1, "iu"),
    "echoes": (2, "f"),
    "joints": (2, "iu"),
}
#: The format version that added a dataset. An older file opens with the field's default.
_SINCE = {"repeats": 2, "period": 2, "evolution": 2, "echoes": 2, "joints": 2}
#: A file may lack these, and then opens with the field's default.
_OPTIONAL = ("echoes", "joints")


@dataclass(frozen=True, eq=False)
class Record:
    """A run of C configurations with K outcomes each, on N ions (D = 2ᴺ), with S shots.

    The first `qubits` ions are the system and the rest are ancillas. With an ideal apparatus,
    outcome k of configuration c has the probability Tr(effects[c, k] · (E ⊗ 1)(states[c])).
    A camera outcome is the ions' bits (bright = 1, first ion most significant); a PMT outcome
    is the number of bright ions.
    """

    experiment: str
    kind: str  #: one of `KINDS`; it selects the analysis
    process: str  #: in words; `target` is the authority
    readout: str  #: "camera" or "pmt"
    qubits: int
    simulated: bool
    target: np.ndarray  #: χ of the intended process
    labels: tuple[str, ...]  #: (C,)
    states: np.ndarray  #: (C, D, D)
    effects: np.ndarray  #: (C, K, D, D)
    waits: np.ndarray  #: (C,) seconds between preparation and measurement in a scan, else 0
    thresholds: np.ndarray  #: (N,) one for each ion's ROI, or ascending for the PMT
    confusion: np.ndarray  #: (K, K) measured P(read row | true column), or (0, 0) if unmeasured
    configuration: np.ndarray  #: (S,) in the order played
    counts: np.ndarray  #: (S, N) from the camera, or (S, 1) from the PMT
    cooling_counts: np.ndarray  #: (S,) PMT counts during Doppler cooling
    times: np.ndarray  #: (S,) seconds since the first shot
    valid: np.ndarray  #: (S,) False for shots that were set aside
    #: JSON data: arguments, calibration, backend, seed, trap, faults, notices and so on.
    settings: dict[str, Any] = field(default_factory=dict)
    #: (C,) how often each configuration played the process. Left out, it is once for each.
    repeats: np.ndarray = field(default_factory=lambda: np.ones(0, int))
    period: float = 0.0  #: seconds from one repetition of the process to the next; 0 with no train
    #: How errors would change `states` and `effects`; for the correction by a reference run.
    evolution: Evolution | None = None
    #: (C, 2) x and y of the axis of a π pulse at each joint of a train, and zeros in a
    #: configuration with none; (0, 2) if none has one.
    echoes: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    #: (C, 2) the equal parts of each train, and the shift of the drive's phase at each joint
    #: between them, in degrees. If it is (0, 2), a train has two parts with an echo, and else one.
    joints: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int32))

    def __post_init__(self) -> None:
        # "Once for each" also follows a `replace` that changes the number of configurations.
        if self.repeats.shape != (len(self.labels),) and (self.repeats == 1).all():
            object.__setattr__(self, "repeats", np.ones(len(self.labels), int))
        problem = self._problem()
        if problem:
            raise InputError(f"The stored run is inconsistent: {problem}.")

    @property
    def ions(self) -> int:
        return self.states.shape[-1].bit_length() - 1

    def outcomes(self) -> np.ndarray:
        """The outcome of every shot. A count above a threshold is bright."""
        bright = self.counts > self.thresholds
        if self.readout == "pmt":
            return bright.sum(axis=1)
        return bright @ (1 << np.arange(self.ions)[::-1])

    def tally(self) -> np.ndarray:
        """How often each outcome came up in the valid shots, shape (C, K)."""
        configurations, outcomes = self.effects.shape[:2]
        cells = self.configuration.astype(np.int64) * outcomes + self.outcomes()
        tally = np.bincount(cells[self.valid], minlength=configurations * outcomes)
        return tally.reshape(configurations, outcomes)

    def to_datasets(self, prefix: str = PREFIX) -> dict[str, Any]:
        """The record as values that ARTIQ can both archive and send as PYON."""
        names = (*_TEXTS, *_ARRAYS, "qubits", "simulated", "period")
        values = {name: getattr(self, name) for name in names}
        values["format_version"] = FORMAT_VERSION
        values["labels"] = json.dumps(self.labels)
        values["settings"] = json.dumps(self.settings)
        values["evolution"] = self.evolution.to_json() if self.evolution else ""
        return {prefix + name: value for name, value in values.items()}

    @classmethod
    def from_datasets(cls, get: Callable[[str], Any], prefix: str = PREFIX) -> "Record":
        """The inverse of `to_datasets`. `get` raises KeyError for a missing dataset."""
        try:
            version = int(get(prefix + "format_version"))
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"This is not an iontomo result: it has no dataset {prefix}format_version."
            ) from None
        if not 1 <= version <= FORMAT_VERSION:
            raise InputError(
                f"This result has format version {version}, and this iontomo reads versions "
                f"1 to {FORMAT_VERSION}. Upgrade iontomo."
            )
        readers: dict[str, Callable[[Any], Any]] = {
            **dict.fromkeys(_TEXTS, _text),
            **dict.fromkeys(_ARRAYS, np.asarray),
            "qubits": int,
            "simulated": bool,
            "period": float,
            "evolution": lambda value: Evolution.from_json(_text(value)) if _text(value) else None,
            "labels": lambda value: tuple(map(str, json.loads(_text(value)))),
            "settings": lambda value: dict(json.loads(_text(value))),
        }
        values = {}
        for name, read in readers.items():
            if version < _SINCE.get(name, 1):
                continue
            try:
                values[name] = read(get(prefix + name))
            except InputError:
                raise
            except KeyError:
                if name not in _OPTIONAL:
                    raise InputError(f"The stored run lacks the dataset {prefix}{name}.") from None
            except (TypeError, ValueError, RecursionError) as error:
                raise InputError(f"The dataset {prefix}{name} is damaged: {error}") from None
        return cls(**values)

    def _problem(self) -> str | None:
        for name, (dimensions, kinds) in _ARRAYS.items():
            array = getattr(self, name)
            if array.ndim != dimensions or array.dtype.kind not in kinds:
                return f"{name} has the shape {array.shape} and the type {array.dtype}"
            if array.dtype.kind in "fc" and not np.isfinite(array).all():
                return f"{name} holds a value that is not finite"
        if self.kind not in KINDS or self.readout not in ("camera", "pmt"):
            return f"the kind {self.kind!r} or the readout {self.readout!r} is unknown"
        if not 1 <= self.qubits <= min(self.ions, 2):
            return f"it has {self.qubits} system qubits on {self.ions} ions"
        configurations, shots, size = len(self.labels), len(self.configuration), 2**self.ions
        outcomes, channels = (self.ions + 1, 1) if self.readout == "pmt" else (size, self.ions)
        shapes = {
            "target": (4**self.qubits,) * 2,
            "states": (configurations, size, size),
            "effects": (configurations, outcomes, size, size),
            **dict.fromkeys(("waits", "repeats"), (configurations,)),
            "echoes": (configurations if self.echoes.size else 0, 2),
            "joints": (configurations if self.joints.size else 0, 2),
            "thresholds": (self.ions,),
            "confusion": (outcomes, outcomes) if self.confusion.size else (0, 0),
            "counts": (shots, channels),
            **dict.fromkeys(("cooling_counts", "times", "valid"), (shots,)),
        }
        for name, shape in shapes.items():
            if getattr(self, name).shape != shape:
                return f"{name} has the shape {getattr(self, name).shape} instead of {shape}"
        if (self.repeats < 0).any() or not 0 <= self.period < np.inf:
            return "the repeats or the period are negative or not finite"
        if shots and not 0 <= self.configuration.min() <= self.configuration.max() < configurations:
            return "a shot names a configuration that does not exist"
        if shots and self.counts.min() < 0:
            return "a photon count is negative"
        return None


def echo_axes(phases: Iterable[float | None]) -> np.ndarray:
    """`Record.echoes`, from the phase of each configuration's echo or None."""
    axes = [(0, 0) if phase is None else (np.cos(phase), np.sin(phase)) for phase in phases]
    return np.array(axes, float) if np.any(axes) else np.zeros((0, 2))


def joint_rows(joints: Iterable[tuple[int, float]]) -> np.ndarray:
    """`Record.joints`, from each configuration's parts and its shift in radians."""
    rows = np.array([(parts, round(np.degrees(shift)) % 360) for parts, shift in joints], np.int32)
    return rows if (rows != (1, 0)).any() else rows[:0]


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, str):
        return str(value)
    raise TypeError("it is not text")

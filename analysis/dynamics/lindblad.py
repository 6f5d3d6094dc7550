"""A constant Lindblad generator for one waiting qubit, fitted to the counts of all waits at once.

The Bloch vector (1, x, y, z) goes through B, exp(Lt) and A. The affine maps A and B are free, and
take up every error of preparation and measurement that does not depend on the wait.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from analysis.channels.pauli import PAULI
from analysis.dynamics.fitting import Fit, Parameter, Values, fit_counts
from analysis.dynamics.frequency import Ringing, find_ringing
from analysis.dynamics.rivals import Contest

#: Each term of L, as {(row, column): weight}. These four are symmetric about z.
_AXIAL = {
    "frequency": {(1, 2): 1, (2, 1): -1},
    "rate": {(1, 1): -1, (2, 2): -1},
    "decay": {(3, 3): -1},
    "drift_z": {(3, 0): 1},
}
_OFF_AXIS = {
    "frequency_x": {(2, 3): 1, (3, 2): -1},
    "frequency_y": {(3, 1): 1, (1, 3): -1},
    "squeeze": {(1, 1): 1, (2, 2): -1},
    "shear_xy": {(1, 2): 1, (2, 1): 1},
    "shear_xz": {(1, 3): 1, (3, 1): 1},
    "shear_yz": {(2, 3): 1, (3, 2): 1},
    "drift_x": {(1, 0): 1},
    "drift_y": {(2, 0): 1},
}
#: H = −½ Σ frequency · σ, so that the z term is 2π times the laser's detuning.
FREQUENCIES = {"x": "frequency_x", "y": "frequency_y", "z": "frequency"}
_MAPS = {side: [f"{side} {k}" for k in range(12)] for side in ("before", "after")}
_FIRST_WIDTH, _LEAST_WIDTH = 0.15, 0.03
#: The terms off the axis are kept if their likelihood-ratio test falls below this.
_OFF_AXIS_LEVEL = 1e-3


@dataclass(frozen=True, eq=False)
class LindbladFits:
    """The fits of one scan. `markovian` and `static` are symmetric about z if `axial`."""

    markovian: Fit
    static: Fit  #: with a Gaussian decay exp(−spread · t²/2) of the coherence added
    general: Fit  #: all twelve terms of L, and the Gaussian decay
    axial: bool
    search: Contest  #: of the fits that started from other detunings


def generator(v: Values) -> np.ndarray:
    """L in the basis I, X, Y, Z, shape (B, 4, 4)."""
    matrix = np.zeros((len(v["rate"]), 4, 4))
    for name, cells in (_AXIAL | _OFF_AXIS).items():
        for (row, column), weight in cells.items():
            matrix[:, row, column] += weight * v[name][:, 0]
    return matrix


def transfer(v: Values, times: np.ndarray) -> np.ndarray:
    """The Pauli transfer matrices of the waits alone, shape (B, T, 4, 4)."""
    evolution = _exponential(generator(v)[:, None] * times[:, None, None])
    evolution[:, :, 1:3] *= np.exp(np.minimum(-v["spread"] * times**2 / 2, 20))[..., None, None]
    return evolution


def spam(v: Values) -> tuple[np.ndarray, np.ndarray]:
    """B and A, each of the shape (B, 1, 4, 4)."""
    before, after = (_affine(v, names)[:, None] for names in _MAPS.values())
    return before, after


def response(states: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The chance of each effect for each element of a Pauli transfer matrix, shape (C, 16)."""
    inputs, outputs = _bloch(states), _bloch(effects) / 2
    return (outputs[:, :, None] * inputs[:, None, :]).reshape(-1, 16)


def fit_lindblad(
    waits: np.ndarray, states: np.ndarray, effects: np.ndarray, counts: np.ndarray
) -> LindbladFits:
    """Fit configurations with two outcomes each. `effects` are those of the first outcome."""
    inputs, outputs, pairs = _bloch(states), _bloch(effects) / 2, response(states, effects)
    times, group = np.unique(waits, return_inverse=True)

    def model(v: Values) -> np.ndarray:
        before, after = spam(v)
        seen = (after @ transfer(v, times) @ before).reshape(-1, len(times), 16)
        first = np.einsum("bck,ck->bc", seen[:, group], pairs)
        return np.stack([first, 1 - first], axis=-1)

    def ringing(axis: int) -> list[Ringing]:
        a, b = axis % 3 + 1, (axis + 1) % 3 + 1
        shots = counts.sum(axis=1)
        signal = counts[:, 0] / shots - outputs[:, 0] - outputs[:, axis] * inputs[:, axis]
        pattern = (outputs[:, a] + 1j * outputs[:, b]) * (inputs[:, a] - 1j * inputs[:, b])
        return find_ringing(waits, signal, pattern, 4 * shots)[:-1]

    peaks = ringing(3)
    search = Contest.among(
        [fit_counts(model, _start("z", p), counts) for p in peaks], peaks[0].rate
    )
    axial = search.best
    scale = axial.parameters["rate"].scale
    spread = {"spread": Parameter(0, scale**2)}
    static = _narrowed(axial.refit(**spread))
    general = static.refit(**dict.fromkeys(_OFF_AXIS, Parameter(0, scale)))
    if general.cost > len(counts) + 5 * math.sqrt(len(counts)):
        # The qubit may turn about another axis, far from where the fit started.
        for index, axis in enumerate("xy", 1):
            other = fit_counts(model, _start(axis, ringing(index)[0]) | spread, counts)
            general = min(general, _narrowed(other), key=lambda fit: fit.cost)
    if chdtrc(len(_OFF_AXIS), max(static.cost - general.cost, 0)) > _OFF_AXIS_LEVEL:
        return LindbladFits(static.refit(spread=Parameter.fixed(0)), static, general, True, search)
    return LindbladFits(general.refit(spread=Parameter.fixed(0)), general, general, False, search)


def _start(axis: str, peak: Ringing) -> dict[str, Parameter]:
    """A damped rotation about one axis. About z, the terms off the axis are held at zero."""
    free = Parameter(0, peak.rate)
    return {
        **dict.fromkeys(_AXIAL, free),
        **dict.fromkeys(_OFF_AXIS, Parameter.fixed(0) if axis == "z" else free),
        **{name: Parameter.near(0, _FIRST_WIDTH) for names in _MAPS.values() for name in names},
        "spread": Parameter.fixed(0),
        "rate": Parameter(peak.rate, peak.rate),
        "decay": free if axis == "z" else Parameter(peak.rate, peak.rate),
        FREQUENCIES[axis]: Parameter(peak.frequency, peak.rate),
    }


def _narrowed(fit: Fit) -> Fit:
    """The fit with priors on A and B as wide as the errors that they turn out to hold.

    The counts fix only A·B. How it splits decides the frame in which L is written, so the
    priors' width is what the errors of the terms off the axis allow for that.
    """
    names = [name for side in _MAPS.values() for name in side]
    width = 2.5 * math.sqrt(np.mean([fit[name] ** 2 for name in names]))
    # Any wider, and A and B could turn the frame so far that a drive passes for a detuning.
    width = min(max(width, _LEAST_WIDTH), _FIRST_WIDTH)
    return fit.refit(
        **{name: replace(fit.parameters[name], start=fit[name], width=width) for name in names}
    )


def _bloch(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("mij,cji->cm", PAULI, matrices).real


def _affine(v: Values, names: list[str]) -> np.ndarray:
    rows = np.concatenate([v[name] for name in names], axis=1).reshape(-1, 3, 4)
    return np.eye(4) + np.pad(rows, ((0, 0), (1, 0), (0, 0)))


def _exponential(matrices: np.ndarray) -> np.ndarray:
    """Scaling and squaring for a whole stack at once; scipy's expm takes them one by one."""
    norm = np.nan_to_num(np.abs(matrices).sum(axis=-1).max())
    squarings = min(max(math.ceil(math.log2(norm + 1e-300)) + 3, 0), 50)
    small, identity = matrices / 2.0**squarings, np.eye(4)
    # This is exp − 1, which keeps its digits when a short wait is scaled down with a long one.
    excess = small / 8
    for order in range(7, 0, -1):
        excess = small @ (identity + excess) / order
    for _ in range(squarings):
        excess = 2 * excess + excess @ excess
    return identity + excess

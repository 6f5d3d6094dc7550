"""A gate's infidelity, split by cause."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from analysis.amplified.estimate import GateEstimate, infidelity
from analysis.amplified.gate import GateModel
from analysis.amplified.transfer import angles_of, on_each_ion, rotations
from analysis.channels.forms import qubits_of

CAUSES = {
    "angle": "Angle",
    "tilt": "Axis tilt or detuning",
    "dephasing": "Dephasing",
    "decay": "Decay",
    "other": "Other decoherence",
    "leakage": "Leakage",
    "shot_to_shot": "Slow noise",
}


class Budget:
    def __init__(self, model: GateModel) -> None:
        rotation = model.errors.rotation
        self._model, self._rotation = model, rotation
        self._axis = rotation / max(np.linalg.norm(rotation), 1e-30)
        generator = np.tensordot(rotation, rotations(qubits_of(model.start)), 1)[1:, 1:]
        speeds, self._modes = np.linalg.eigh(1j * generator)
        # A train averages away the rates that couple modes of different speeds.
        self._lasting = np.abs(speeds - speeds[:, None]) < np.pi / model.longest
        jumps, self._causes = _jumps(qubits_of(model.start))
        self._templates = self._seen(jumps[:, :, None] * jumps[:, None].conj()).T

    def shares(self, parameters: np.ndarray, found: GateEstimate) -> dict[str, float]:
        """They add up to the infidelity."""
        target = self._model.start
        coherent = float(np.clip(infidelity(found.unitary, target), 0, found.infidelity))
        error = self.rotation_error(parameters)
        # The fitted angle is not shrunk as the whole coherent error is, so it may exceed that.
        angle = min(np.sin(error @ self._axis / 2) ** 2, coherent)
        rates = self._rates(parameters)
        rates *= (found.infidelity - coherent) / rates.sum()
        return dict(zip(CAUSES, map(float, (angle, coherent - angle, *rates)), strict=True))

    def errors(self, parameters: np.ndarray, found: GateEstimate) -> dict[str, float]:
        """1σ of each share."""
        model = self._model
        own = slice(model.angles)
        moved = model.unitary(parameters + 1e-6 * np.eye(len(parameters))[own])
        jacobian = angles_of(moved @ model.unitary(parameters).T) / 1e-6
        across = np.eye(model.angles) - np.outer(self._axis, self._axis)
        tilt = across @ jacobian.T @ found.covariance[own, own] @ jacobian @ across
        angle = spread(lambda x: self.rotation_error(x)[None] @ self._axis, parameters, found, own)
        turned = self.rotation_error(parameters) @ self._axis
        tilted = across @ angles_of(found.unitary @ model.start.T)
        squares = (
            np.hypot(turned * angle[0], angle[0] ** 2 / np.sqrt(2)) / 2,
            np.sqrt(max(tilted @ tilt @ tilted + (tilt**2).sum() / 2, 0)) / 2,
        )
        rates = spread(self._rates, parameters, found, slice(model.places.leakage.start, None))
        # A share that its positivity holds at 0 does not move, yet is known no better than the sum.
        total = spread(
            lambda x: model.rates(x).trace().real[None], parameters, found, model.places.rates
        )
        rates[:3] = np.maximum(rates[:3], total)
        rates[-1] = found.noise_error
        return dict(zip(CAUSES, map(float, (*squares, *rates)), strict=True))

    def rotation_error(self, parameters: np.ndarray) -> np.ndarray:
        """The gate's rotation less the target's, as angles about the Pauli products."""
        frame, added = self._model.frame_and_angles(parameters)
        return frame[1:, 1:] @ (self._rotation + added) - self._rotation

    def _rates(self, parameters: np.ndarray) -> np.ndarray:
        """The infidelity from each of the incoherent `CAUSES`."""
        leaked = abs(self._model.leakage(parameters))
        rates = self._model.rates(parameters)
        # K holds the leakage as a depolarisation.
        rates = rates - 0.75 * leaked * np.eye(len(rates)) / len(rates)
        total = max(np.trace(rates).real, 0)
        # The templates of one cause may be equal, which nnls takes badly without a small ridge.
        ridge = 1e-6 * np.eye(len(self._causes))
        seen = np.concatenate([self._seen(rates[None])[0], np.zeros(len(ridge))])
        weights = nnls(np.vstack([self._templates, ridge]), seen, maxiter=1000)[0]
        weights *= min(total / max(weights.sum(), 1e-300), 1)
        slow = np.einsum("cii->", self._model.noise(parameters)) / 4
        named = [weights[self._causes == cause].sum() for cause in ("dephasing", "decay")]
        return np.array([*named, total - sum(named), leaked, slow]).clip(0)

    def _seen(self, rates: np.ndarray) -> np.ndarray:
        lasting = self._lasting * (self._modes.conj().T @ rates @ self._modes)
        return lasting.reshape(len(rates), -1).view(float)


def spread(
    function: Callable[[np.ndarray], np.ndarray],
    parameters: np.ndarray,
    found: GateEstimate,
    own: slice,
) -> np.ndarray:
    """1σ of a function of the parameters `own`, from its values 1σ away along each axis."""
    variances, axes = np.linalg.eigh(found.covariance[own, own])
    steps = np.zeros((len(variances), len(parameters)))
    steps[:, own] = (axes * np.sqrt(np.maximum(variances, 0))).T
    middle = function(parameters)
    # The larger of the two, since the function may be cut off on one side.
    changes = [[function(parameters + side * step) - middle for side in (1, -1)] for step in steps]
    return np.linalg.norm(np.abs(changes).max(axis=1), axis=0)


def _jumps(qubits: int) -> tuple[np.ndarray, np.ndarray]:
    """Jump operators as unit vectors over the Pauli products, and the cause of each.

    Dephasing is σz, of each ion or of both together. Decay is σ₋ or σ₊ of each. Flips of two ions
    together come from their drive or their motion, and must not be taken for decay.
    """
    jumps = []
    for x, y, z in on_each_ion(qubits):
        jumps += [(z, "dephasing"), (x - 1j * y, "decay"), (x + 1j * y, "decay")]
    if qubits == 2:
        x, y, z = on_each_ion(qubits).sum(axis=0)
        jumps += [(z, "dephasing"), *((flip, "other") for flip in (x, y, x + y, x - y))]
    vectors = np.array([vector / np.linalg.norm(vector) for vector, _ in jumps])
    return vectors, np.array([cause for _, cause in jumps])

"""The search for GM's input state. ``python -m iontomo.protocols.gm_search`` prints gm_input.json.

The circuit has the form U Z Z MS Z Z U Z Z MS U. Each start draws the ions of the Z gates and
all angles, and minimises the design cost. Short circuits are favoured, because four entangled
ions dephase sixteen times as fast as one.
"""

import json
import math
from dataclasses import astuple

import numpy as np
from scipy.optimize import minimize

from analysis.data.design import Design
from iontomo.gates import MS, Circuit, U, Z, unitary
from iontomo.protocols.protocol import Configuration, Protocol, effects
from iontomo.protocols.refocusing import merge_phases
from iontomo.protocols.tomography import gm_measurement

#: Λ is kept comfortably better conditioned than this project's limit of 8.
_CONDITION = 6.5
#: Design cost charged for each π of Stark pulses and each MS(π/2).
_Z_PENALTY, _MS_PENALTY = 0.1, 0.4
_ROTATION, _PHASE, _ENTANGLING = (0, math.pi), (-2 * math.tau, 2 * math.tau), (0, math.pi / 2)
_BOUNDS = [
    *(_ROTATION, _PHASE, _ROTATION, _ROTATION, _ENTANGLING, _PHASE, _ROTATION, _ROTATION),
    *(_ROTATION, _PHASE, _ROTATION, _ROTATION, _ENTANGLING, _PHASE, _ROTATION, _PHASE),
]
_EFFECTS = effects(
    Protocol("tomography", 4, (Configuration("", measure=gm_measurement()),)), "camera"
)


def circuit(angles: np.ndarray, ions: np.ndarray) -> Circuit:
    a, (i, j, k, m, n, p) = angles.tolist(), ions.ravel().tolist()
    return (
        *(U(a[0], a[1]), Z(a[2], i), Z(a[3], j), MS(a[4], a[5]), Z(a[6], k), Z(a[7], m)),
        *(U(a[8], a[9]), Z(a[10], n), Z(a[11], p), MS(a[12], a[13]), U(a[14], a[15])),
    )


def design(prepare: Circuit) -> Design:
    ket = unitary(prepare, 4)[:, -1]
    return Design(np.outer(ket, ket.conj())[None], _EFFECTS, 1)


def objective(angles: np.ndarray, ions: np.ndarray) -> float:
    gates = circuit(angles, ions)
    candidate = design(gates)
    stark = sum(gate.theta for gate in gates if isinstance(gate, Z)) / math.pi
    entangling = sum(math.sqrt(2 * gate.theta / math.pi) for gate in gates if isinstance(gate, MS))
    excess = max(0.0, min(candidate.condition_number, 1e9) - _CONDITION)
    cost = min(candidate.cost(), 1e9) + _Z_PENALTY * stark + _MS_PENALTY * entangling
    return math.log(cost + excess**2)


def search(starts: int = 100, iterations: int = 150, seed: int = 0) -> Circuit:
    rng = np.random.default_rng(seed)
    found = []
    for _ in range(starts):
        ions = np.array([rng.choice(4, 2, replace=False) for _ in range(3)])
        start = rng.uniform(*np.transpose(_BOUNDS))
        fit = minimize(objective, start, (ions,), bounds=_BOUNDS, options={"maxiter": iterations})
        found.append((fit.fun, circuit(fit.x.round(4), ions)))
    return merge_phases(min(found, key=lambda entry: entry[0])[1])


def to_json(prepare: Circuit) -> str:
    gates = (
        json.dumps([type(gate).__name__, *(value for value in astuple(gate) if value is not None)])
        for gate in prepare
    )
    return '{"gates": [\n  ' + ",\n  ".join(gates) + "\n]}"


if __name__ == "__main__":
    print(to_json(search()))

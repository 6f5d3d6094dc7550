"""The search for GM's input state. ``python -m benchmarks.gm_search`` prints the three best.

Users bring good gates, and four entangled ions dephase quickly. So a circuit is judged by how well
it shows the small errors of a Pauli gate, by the scatter of any good gate's fidelity, by the design
cost, and by what collective dephasing takes from the state while it is played. Each start draws a
form of circuit and its angles. gm_input.json holds the second, because the first read dampings
lower on the simulated trap, whose errors are more than dephasing.
"""

import json
import math
import sys
from operator import itemgetter

import numpy as np
from scipy.optimize import minimize
from scipy.stats import unitary_group

from analysis.channels.pauli import PAULI
from iontomo.gates import unitary
from iontomo.protocols.tomography import gm_measurement

#: The nominal trap: T2, U(π), Z(π), MS(π/2), and the deflector's settling before a Z.
T2, U_TIME, Z_TIME, MS_TIME, SETTLING = 19.4e-3, 5e-6, 30e-6, 120e-6, 15e-6
#: A process is taken to last as long as a refocused rotation.
PROCESS_TIME = 67e-6
#: The weights of the logarithms of the three variances, and that of the exposure to dephasing.
WEIGHTS, EXPOSURE_WEIGHT = (1.0, 0.6, 1.0), 100
LIMITS = {"U": [(0, math.pi), (-20, 20)], "MS": [(0.02, math.pi / 2), (-20, 20)]}
Z_LIMITS = [(0, math.tau)]

SPINS = 1 - 2 * (np.arange(16)[:, None] >> np.arange(4)[::-1] & 1)
TOTAL = SPINS.sum(axis=1)
HADAMARDS = np.kron(*[np.kron(*[(PAULI[1] + PAULI[3]) / math.sqrt(2)] * 2)] * 2)
ON_SYSTEM = np.array([np.kron(pauli, np.eye(8)) for pauli in PAULI])
MEASURED = unitary(gm_measurement(), 4) @ ON_SYSTEM


def trace_preserving_directions():
    """An orthonormal basis of the changes of χ that keep the trace, shape (12, 4, 4)."""
    hermitian = np.array([np.kron(a, b) / 2 for a in PAULI for b in PAULI])
    effect = np.einsum("imn,nab,mbc->iac", hermitian, PAULI, PAULI).reshape(16, 4)
    free = np.linalg.svd(np.hstack([effect.real, effect.imag]).T)[2][4:]
    return np.tensordot(free, hermitian, 1)


def noisy(gate, error):
    """χ of the gate, with so much depolarisation, and the slopes of its fidelity."""
    ket = np.einsum("mab,ba->m", PAULI, gate) / 2
    chi = np.outer(ket, ket.conj())
    slopes = np.einsum("m,imn,n->i", ket.conj(), DIRECTIONS, ket).real
    return (1 - error) * chi + error * (np.eye(4) - chi) / 3, slopes


DIRECTIONS = trace_preserving_directions()
GATES = [noisy(gate, 0.03) for gate in unitary_group.rvs(2, 12, random_state=0)]
CHIS = np.array([np.eye(4) / 4, noisy(PAULI[0], 0.001)[0], *(chi for chi, _ in GATES)])
FIDELITY_SLOPES = np.array([slopes for _, slopes in GATES])
ERROR_BLOCK = np.einsum("imn,jnm->ij", DIRECTIONS[:, 1:, 1:], DIRECTIONS[:, 1:, 1:]).real


def played(form, angles, kets):
    """The kets after the circuit, and the fidelity that dephasing takes.

    `form` has "U", "MS" or the ion of a Z for each gate. `angles` has a column for each ket.
    """
    values, exposure = iter(angles[..., None]), 0.0
    for name in form:
        theta = next(values)
        if not isinstance(name, str):
            exposure += (SETTLING + Z_TIME * theta[:, 0] / math.pi) * dephasing_rate(kets)
            kets = kets * np.exp(-0.5j * theta * SPINS[:, name])
            continue
        frame = np.exp(-0.5j * next(values) * TOTAL)
        turn = theta / 2 * TOTAL if name == "U" else theta / 4 * TOTAL**2
        share = theta[:, 0] / math.pi
        seconds = U_TIME * share if name == "U" else MS_TIME * np.sqrt(2 * share)
        along = (kets * frame.conj()) @ HADAMARDS
        steps = [(along * np.exp(-1j * part * turn)) @ HADAMARDS * frame for part in (0, 0.5, 1)]
        exposure += seconds * np.average([dephasing_rate(k) for k in steps], 0, [1, 4, 1])
        kets = steps[-1]
    return kets, exposure


def dephasing_rate(kets):
    weights = abs(kets) ** 2
    return (weights @ TOTAL**2 - (weights @ TOTAL) ** 2) / (2 * T2)


def figures(form, angles):
    """The design cost, the variances of a Pauli gate's errors and of a fidelity, the exposure."""
    start = np.tile(np.eye(16, dtype=complex)[-1], (angles.shape[1], 1))
    kets, exposure = played(form, angles, start)
    measurement = np.array([[math.pi / 4, 0, math.pi, math.pi, math.pi / 4, 0]]).T
    for pauli in ON_SYSTEM[:2]:
        after = kets @ pauli.T
        exposure += PROCESS_TIME * dephasing_rate(after) / 2
        exposure += played(("MS", 0, 2, "MS"), measurement, after)[1] / 2
    amplitudes = np.einsum("mkj,bj->bkm", MEASURED, kets)
    products = (amplitudes[..., :, None] * amplitudes[..., None, :].conj()).reshape(-1, 16, 16)
    slopes = (products @ DIRECTIONS.reshape(12, 16).T).real
    probabilities = (products @ CHIS.reshape(-1, 16).T).real.swapaxes(1, 2) + 1e-12
    information = slopes.swapaxes(1, 2)[:, None] @ (slopes[:, None] / probabilities[..., None])
    bound = np.linalg.inv(information + 1e-6 * np.eye(12))
    cost = np.trace(bound[:, 0], axis1=1, axis2=2)
    errors = np.einsum("bij,ij->b", bound[:, 1], ERROR_BLOCK)
    fidelity = np.einsum("gi,bgij,gj->b", FIDELITY_SLOPES, bound[:, 2:], FIDELITY_SLOPES)
    return cost, errors, fidelity / len(GATES), exposure


def objective(angles, form):
    """Its value and its gradient."""
    step = 1e-6
    batch = angles[:, None] + step * np.eye(len(angles), len(angles) + 1, 1)
    *variances, exposure = figures(form, batch)
    values = WEIGHTS @ np.log(np.abs(variances)) + EXPOSURE_WEIGHT * exposure
    return values[0], (values[1:] - values[0]) / step


def drawn_form(rng):
    """One or two MS gates, between layers of global and addressed rotations."""

    def phases():
        return sorted(rng.choice(4, rng.integers(1, 4), replace=False).tolist())

    form = ["U", *phases(), *["U"] * rng.integers(2), "MS", *phases(), "U"]
    if rng.random() < 0.5:
        form += [*phases() * rng.integers(2), "MS", *["U"] * rng.integers(2)]
    return (*form, *(phases() * rng.integers(2)))


def drawn_gate(name, rng):
    return [name, *(rng.uniform(*limits) for limits in LIMITS.get(name, Z_LIMITS))]


def optimised(gates, iterations=200):
    """The objective, and the gates with their best angles. A gate is [name or ion, *angles]."""
    form = [gate[0] for gate in gates]
    bounds = [limits for name in form for limits in LIMITS.get(name, Z_LIMITS)]
    start, options = [angle for gate in gates for angle in gate[1:]], {"maxiter": iterations}
    fit = minimize(objective, start, (form,), jac=True, bounds=bounds, options=options)
    angles = iter(fit.x.round(4).tolist())
    return fit.fun, [[gate[0], *(next(angles) for _ in gate[1:])] for gate in gates]


def changed(gates, rng):
    """With a gate less, or a rotation more, or both."""
    gates, choice = list(gates), rng.integers(3)
    if choice != 0:
        del gates[rng.integers(len(gates))]
    if choice != 1:
        gates.insert(
            rng.integers(len(gates) + 1), drawn_gate([0, 1, 2, 3, "U"][rng.integers(5)], rng)
        )
    return gates


def search(starts=600, seed=0):
    """The best circuits first. The best of the random starts are changed step by step."""
    rng = np.random.default_rng(seed)
    found = [optimised([drawn_gate(name, rng) for name in drawn_form(rng)]) for _ in range(starts)]
    best = sorted(found, key=itemgetter(0))[:20]
    for _ in range(starts // 10):
        best = [min(one, optimised(changed(one[1], rng)), key=itemgetter(0)) for one in best]
    return sorted(best, key=itemgetter(0))


def pruned(value, gates):
    """Without the gates that gain nothing."""
    for index in reversed(range(len(gates))):
        shorter = optimised(gates[:index] + gates[index + 1 :], 500)
        if shorter[0] < value + 0.01:
            value, gates = shorter
    return gates


def to_json(gates):
    listed = (["Z", gate[1], gate[0]] if len(gate) == 2 else gate for gate in gates)
    return '{"gates": [\n  ' + ",\n  ".join(map(json.dumps, listed)) + "\n]}"


if __name__ == "__main__":
    for found in search(*map(int, sys.argv[1:]))[:3]:
        print(to_json(pruned(*found)))

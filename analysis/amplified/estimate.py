"""From the fit to the two infidelities and their intervals.

Each is the sum of an incoherent part, which is linear in the fitted rates and bounded by their
positivity, and a coherent part, which is the square of a small rotation with Gaussian noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtri, gammaincinv

from analysis.amplified import cone
from analysis.amplified.fit import Linear
from analysis.amplified.gate import GateModel
from analysis.amplified.transfer import angles_of, resting, turn

Interval = tuple[float, float]

_Z = 1.96
#: For the rates, without their positivity and with it. These allow for the shift that it causes.
_Z_EDGE, _Z_REACH = 2.2, 2.6
_BARRIER = 0.002
_SEARCH_STEPS = 8


@dataclass(frozen=True, eq=False)
class GateEstimate:
    transfer: np.ndarray  #: of one repetition; completely positive
    unitary: np.ndarray  #: the transfer matrix of its coherent part
    infidelity: float
    infidelity_interval: Interval
    spectral_infidelity: float
    spectral_infidelity_interval: Interval
    covariance: np.ndarray  #: of the gate's parameters
    noise_error: float  #: 1σ of the infidelity that slow noise causes


def infidelity(transfer: np.ndarray, target: np.ndarray) -> float:
    """1 − process fidelity, from the transfer matrices of a gate and of a unitary target."""
    return float(1 - (transfer * target).sum() / len(target))


def spectral_infidelity(transfer: np.ndarray, target: np.ndarray) -> float:
    """What `infidelity` would be if the gate had the eigenvectors of its target."""
    overlaps = np.outer(np.linalg.eigvals(transfer), np.linalg.eigvals(target).conj()).real
    return float(1 - overlaps[linear_sum_assignment(overlaps, maximize=True)].mean())


def estimate(linear: Linear, plain: Linear | None = None, inflation: float = 1.0) -> GateEstimate:
    """The gate of the whole fit, or that of a fit `plain` with less noise.

    The counts then allow both, so the intervals reach as low as the first and as high as either.
    `inflation` is a factor on every variance, for counts that scatter more than they should.
    """
    model, parameters = linear.problem.gate, linear.gate
    target, unitary, mean = model.start, model.unitary(parameters), model.mean_gate(parameters)
    slope = -np.tensordot(model.mean_slopes(parameters), unitary) / len(target)
    slope[: model.coherent] = 0
    rise = max(
        slope @ (one.gate - parameters) + _reach(one, slope, _Z_REACH**2 / 2 * inflation)
        for one in filter(None, (linear, plain))
    )
    incoherent = _fall(linear, slope, inflation), float(rise)

    # No element of a positive matrix exceeds its trace, which bounds what the counts leave open.
    bounds = np.zeros(len(parameters))
    bounds[model.places.rates] = model.angles
    bounds /= (infidelity(mean, unitary) + incoherent[1]) ** 2
    covariance = inverse(linear.curvature / inflation + np.diag(bounds))

    moved = model.unitary(parameters + 1e-6 * np.eye(len(parameters))[: model.angles])
    jacobian = angles_of(moved @ unitary.T) / 1e-6
    noise = jacobian.T @ covariance[: model.angles, : model.angles] @ jacobian
    error, still = angles_of(unitary @ target.T), resting(target)
    _, kept, full, spectral = _debiased(model, parameters, noise)
    of_full = _squared_reach(error, noise, infidelity(kept, target), infidelity(unitary, target))
    of_spectral = _squared_reach(
        still @ error,
        still @ noise @ still,
        spectral_infidelity(kept, target),
        spectral_infidelity(unitary, target),
    )
    # Of the leakage, the quarter that K does not hold.
    leaked = model.places.leakage.start
    of_leakage = (_Z / 4 * float(np.sqrt(covariance[leaked, leaked])),) * 2
    spectral_interval = _interval(spectral, incoherent, of_spectral, of_leakage)
    low, high = _interval(full, incoherent, of_full, of_leakage)
    full_interval = max(low, spectral_interval[0]), high
    transfer, kept, full, spectral = _debiased(model, (plain or linear).gate, noise)
    return GateEstimate(
        transfer,
        kept,
        full,
        (min(full_interval[0], full), max(full_interval[1], full)),
        spectral,
        (min(spectral_interval[0], spectral), max(spectral_interval[1], spectral)),
        covariance,
        _noise_error(linear, slope, inflation),
    )


def _noise_error(linear: Linear, slope: np.ndarray, inflation: float) -> float:
    """From the likelihood, since the parts of the noise could trade more than they have."""
    own = slope * (np.arange(len(slope)) >= linear.problem.gate.places.noise.start)
    return _reach(linear, own, _Z**2 / 2 * inflation) / _Z if own.any() else 0.0


def _debiased(
    model: GateModel, parameters: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The gate with its coherent error `_shrunk`, its unitary part, and its two infidelities."""
    target, unitary = model.start, model.unitary(parameters)
    error = angles_of(unitary @ target.T)
    kept = turn(_shrunk(error, noise) - error) @ unitary
    transfer = model.mean_gate(parameters) @ unitary.T @ kept
    full = max(infidelity(transfer, target), 0.0)
    return transfer, kept, full, float(np.clip(spectral_infidelity(transfer, target), 0, full))


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a positive matrix whose diagonal spans many orders of magnitude."""
    scale = np.outer(*[matrix.diagonal() ** -0.5] * 2)
    return np.linalg.inv(matrix * scale) * scale


def _interval(value: float, *reaches: tuple[float, ...]) -> Interval:
    """From how far down and up each independent part may lie."""
    down, up = np.linalg.norm(reaches, axis=0)
    return max(value - float(down), 0.0), min(value + float(up), 1.0)


def _fall(linear: Linear, slope: np.ndarray, inflation: float) -> float:
    """How far below the fit the incoherent part may lie: the nearer of two bounds.

    Noise raises a rate that is 0 and cannot lower it, so the usual likelihood bound is too high.
    One bound ignores the rates' positivity, and holds the slow noise where it is. The other keeps
    it, and allows for noise in every rate. Neither counts if it is above the usual one.
    """
    model, start, curvature = linear.problem.gate, linear.gate, linear.curvature
    free = slice(model.places.rates.stop)
    spread = inverse(curvature[free, free]) @ slope[free]
    plain = spread @ linear.gradient[free] + _Z_EDGE * np.sqrt(inflation * spread @ slope[free])
    loss = inflation * chdtri(model.angles**2 / 2 + 1, 0.05) / 2
    own, to_zero = slice(model.coherent), -start
    to_zero[own] = 0
    to_zero[own] = -np.linalg.solve(
        curvature[own, own], (linear.gradient + curvature @ to_zero)[own]
    )
    perfect = linear.gradient @ to_zero + to_zero @ curvature @ to_zero / 2 < loss
    nearest = _reach(linear, -slope, _Z_REACH**2 / 2 * inflation)
    if plain <= nearest:
        return nearest
    return float(min(plain, np.inf if perfect else _reach(linear, -slope, loss)))


def _reach(linear: Linear, slope: np.ndarray, loss: float) -> float:
    """How far slope·x can rise among physical gates before the log-likelihood falls by `loss`.

    A force along `slope` is raised until it does. Against the edge of the physical gates, where no
    force moves it further, the search ends there.
    """
    start, curvature, basis = linear.gate, linear.curvature, linear.problem.gate.cone
    force = np.sqrt(2 * loss / (slope @ inverse(curvature) @ slope))
    point, weak, strong = start, 0.0, np.inf
    for _ in range(_SEARCH_STEPS):
        for barrier in (30 * _BARRIER, _BARRIER):
            gradient = linear.gradient - force * slope + curvature @ (point - start)
            point = cone.minimise(curvature, gradient, point, basis, barrier)
        step = point - start
        lost = max(linear.gradient @ step + step @ curvature @ step / 2, 1e-6)
        if abs(lost / loss - 1) < 0.15:
            break
        weak, strong = (force, strong) if lost < loss else (weak, force)
        force *= min(np.sqrt(loss / lost), 10)
        if not weak < force < strong:
            force = np.sqrt(weak * strong)
    else:
        if strong == np.inf:  # at the edge, which the barrier keeps a little way off
            return max(float(slope @ step), float(-1.01 * slope @ start))
    return max(float(slope @ step + (loss - lost) / force), 0.0)


def _shrunk(vector: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The vector, shortened so that its squared length is free of most of its noise's.

    Along each axis of the noise, z² − 1 would be unbiased in units of the variance, but can be
    negative. z² − 1 − 2/z², cut off at 0, is off by at most 0.4 and unbiased for a large z.
    """
    variances, axes = np.linalg.eigh(covariance)
    along = vector @ axes
    ratio = np.maximum(variances, 0) / np.maximum(along**2, 1e-60)
    return axes @ (along * np.sqrt(np.maximum(1 - ratio - 2 * ratio**2, 0)))


def _squared_reach(
    vector: np.ndarray, covariance: np.ndarray, reported: float, fitted: float
) -> tuple[float, float]:
    """How far a coherent infidelity, `fitted` ≈ |vector|²/4, may lie below and above `reported`.

    The upper end is the longest vector within the noise. The lower is the shortest multiple of
    `vector` that noise would lengthen this much in 2.5% of runs, by a gamma distribution.
    """
    square, along = vector @ vector, max(vector @ covariance @ vector, 0)
    variances = np.maximum(np.linalg.eigvalsh(covariance), 1e-60)
    up = 2 * _Z * np.sqrt(along) + _Z**2 * variances[-1]
    down = np.geomspace(1e-6, 1, 400)
    mean = (1 - down) * square + variances.sum()
    spread = 4 * (1 - down) * along + 2 * variances @ variances
    likely = gammaincinv(mean**2 / spread, 0.975) * spread / mean >= square
    low = fitted - down[likely].max(initial=0) * square / 4
    return max(reported - low, 0.0), max(fitted + up / 4 - reported, 0.0)

"""Exact multinomial maximum likelihood over completely positive, trace-preserving maps.

χ = 1/4ⁿ + Σ x_m B_m preserves the trace for any x, so positivity is the only constraint. A
primal-dual interior-point method (Mehrotra's predictor and corrector, HKM direction) solves

    y_i p_i = n_i,      Σ y_i ∂p_i/∂x_m + Tr(Z B_m) = 0,      χ Z = μ → 0

for a whole batch of count tables at once. Every iterate is a physical process, and the duality
gap bounds how far its log-likelihood lies below the maximum.

An apparatus that is itself uncertain adds nuisance parameters ν to x. They shift p in proportion,
and cost ν²/2 of log-likelihood.

A batch of two-qubit fits starts from `analysis.mle.splitting`, which often leaves no step to take.
"""

from dataclasses import dataclass

import numpy as np

from analysis.channels.forms import adjoint
from analysis.data.design import Design
from analysis.mle.newton import (
    Cone,
    OneQubit,
    TwoQubits,
    cone_of,
    inverse_root,
    spectral_range,
    trace_product,
)
from analysis.mle.splitting import Splitting, trace_preserving

#: The duality gap at which a fit ends. Past 5e8 shots, rounding sets the limit instead.
TOLERANCE = 1e-5
_TOLERANCE_PER_SHOT = 2e-14
MAX_ITERATIONS = 100
#: A fit that takes longer is held up by rounding, and may end at ten times the gap.
_PATIENCE = 30
#: Fits that run together, by qubit number: about as many as stay in the processor's cache.
_BATCH = {1: 256, 2: 50}
#: From this many two-qubit fits on, a `Splitting` repays the matrix that they share.
_SHARED = 4
#: A `Level` is a quadratic penalty this much stiffer than the likelihood can be.
_STIFFNESS = 100.0
#: Past this many shots the Newton matrix is so ill-conditioned that its solution needs refining.
_DELICATE_SHOTS = 1e5
#: A search from a guess starts this far towards the centre, in units of 1/√shots, and at this gap.
_RETREAT, _WARM_GAP = 3.0, 20.0
_WARM_ITERATIONS = 20
#: A guess by least squares gets this much of the centre besides, in the same units.
_ROUGHNESS = 6.0
#: With nuisance parameters, a positive χ no longer keeps p positive. This least count does.
_LEAST_COUNT = 0.01
_SHORT_STEP = 0.5
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Level:
    """The side condition Tr(functional · χ) = value, one for each fit of a batch."""

    functional: np.ndarray  #: (B, 4ⁿ, 4ⁿ)
    value: np.ndarray  #: (B,)


@dataclass(frozen=True, eq=False)
class Fits:
    """A batch of fits. One that has not converged still holds a physical χ: its last iterate."""

    chi: np.ndarray  #: (B, 4ⁿ, 4ⁿ)
    deviance: np.ndarray  #: (B,) twice the log-likelihood ratio of the frequencies to the fit
    converged: np.ndarray  #: (B,)
    probabilities: np.ndarray  #: (B, C, K)

    def take(self, indices: np.ndarray) -> "Fits":
        return Fits(*(values[indices] for values in vars(self).values()))


def maximize_likelihood(
    design: Design,
    counts: np.ndarray,
    level: Level | None = None,
    tolerance: float = TOLERANCE,
    guess: np.ndarray | None = None,
    nuisance: np.ndarray | None = None,
) -> Fits:
    """Fit χ to each table of `counts`, shape (B, C, K).

    A `guess` of each χ, good to about the noise of the counts, saves steps and changes no result.
    `nuisance` has the shape (C, K, M): how 1σ of each of M parameters shifts the probabilities.
    """
    shifts = np.zeros((*counts.shape[1:], 0)) if nuisance is None else nuisance
    cone = cone_of(design.qubits, shifts.shape[-1])
    offsets = design.response[..., 0].ravel() / 2**design.qubits
    possible = offsets > 1e-12
    slopes = np.hstack([design.slopes, shifts.reshape(len(offsets), shifts.shape[-1])])[possible]
    offsets = offsets[possible]
    flat = counts.reshape(len(counts), -1)[:, possible].astype(float)
    if nuisance is not None:
        flat = np.maximum(flat, _LEAST_COUNT)
    totals = counts.sum(axis=2).repeat(counts.shape[2], axis=1)[:, possible]
    delicate = flat.sum(axis=1).max() > _DELICATE_SHOTS
    newton = OneQubit(slopes) if design.qubits == 1 else TwoQubits(slopes, exact=delicate)
    x, converged = np.empty((len(flat), slopes.shape[1])), np.zeros(len(flat), bool)
    # A search from a guess can stall where the guess is poor. It is then made again without it.
    for warm in (True, False) if guess is not None or design.qubits == 2 else (False,):
        left = np.flatnonzero(~converged)
        for start in range(0, len(left), _BATCH[design.qubits]):
            batch = left[start : start + _BATCH[design.qubits]]
            side = level and Level(level.functional[batch], level.value[batch])
            search = _Search(cone, newton, slopes, offsets, flat[batch], side, tolerance)
            if warm:
                near = search.rough_fit(totals[batch]) if guess is None else guess[batch]
                if design.qubits == 2 and len(batch) >= _SHARED:
                    search.approach(near, totals[batch])
                else:
                    search.start_near(near)
            limit = min(_WARM_ITERATIONS, MAX_ITERATIONS) if warm else MAX_ITERATIONS
            x[batch], converged[batch] = search.run(limit)
    chi = np.eye(cone.size) / cone.size + cone.matrices(x)
    probabilities = np.zeros(counts.shape)
    probabilities.reshape(len(x), -1)[:, possible] = np.maximum(offsets + x @ slopes.T, 0)
    divergence = _divergence(counts, probabilities * counts.sum(axis=-1, keepdims=True))
    price = (x[:, len(cone.basis) :] ** 2).sum(axis=1)
    return Fits(chi, 2 * divergence.sum(axis=(1, 2)) + price, converged, probabilities)


def log_likelihood(counts: np.ndarray, probabilities: np.ndarray) -> float:
    """Σ n ln p."""
    return float((counts * np.log(np.maximum(probabilities, _TINY))).sum())


def linear_inversion(design: Design, counts: np.ndarray) -> np.ndarray:
    """χ from Eq. (2) by least squares. It preserves the trace, but need not be positive."""
    cone = cone_of(design.qubits)
    centre = np.eye(cone.size) / cone.size
    change = counts / counts.sum(axis=-1, keepdims=True) - design.probabilities(centre)
    x = np.linalg.lstsq(design.slopes, change.ravel(), rcond=None)[0]
    return centre + cone.matrices(x[None])[0]


def _divergence(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """n ln(n/m) − n + m, in a form that keeps its precision at large counts."""
    excess = expected - counts
    ratio = np.maximum(excess / np.maximum(counts, 1) * (counts > 0), 1e-16 - 1)
    return excess - counts * np.log1p(ratio)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("bi,bi->b", a, b)


class _Search:
    """The unfinished fits of one batch. Finished ones leave every array of `_PER_FIT`."""

    _PER_FIT = (
        "index",
        "n",
        "x",
        "y",
        "z",
        "tolerance",
        "normal",
        "goal",
        "softness",
        "force",
        "length",
    )

    def __init__(
        self,
        cone: Cone,
        newton: OneQubit | TwoQubits,
        slopes: np.ndarray,
        offsets: np.ndarray,
        counts: np.ndarray,
        level: Level | None,
        tolerance: float,
    ) -> None:
        self.cone, self.slopes, self.offsets = cone, slopes, offsets
        self.newton = newton
        self.priced = np.arange(slopes.shape[1]) >= len(cone.basis)
        size, shots = self.cone.size, np.maximum(counts.sum(axis=1), 1)
        self.centre = np.eye(size) / size
        self.index, self.n = np.arange(len(counts)), counts
        self.tolerance = np.maximum(tolerance, _TOLERANCE_PER_SHOT * shots)
        self.x = np.zeros((len(counts), slopes.shape[1]))
        self.y, self.length = counts / offsets, np.ones(len(counts))
        # This Z satisfies the dual equation, and the steps keep it so.
        gradient = self.cone.matrices(self.y @ slopes)
        margin = 1.2 * np.sqrt(trace_product(gradient, gradient)) + 0.1 * shots
        self.z = margin[:, None, None] * np.eye(size) - gradient
        self.refinements = 2 if shots.max() > _DELICATE_SHOTS else 0
        self.constrained = level is not None
        self.force, self.softness = np.zeros(len(counts)), 1 / (_STIFFNESS * shots**2)
        self.normal, self.goal = np.zeros_like(self.x), np.zeros(len(counts))
        if level:
            self.normal = self.cone.coordinates(np.ascontiguousarray(level.functional, complex))
            self.goal = level.value - np.einsum("bii->b", level.functional).real / size

    def rough_fit(self, shots: np.ndarray) -> np.ndarray:
        """χ by least squares, cleared of the eigenvalues that are noise, and made physical.

        `shots` holds, for each outcome, those of its configuration.
        """
        size, centres = self.cone.size, self.centre[None].repeat(len(self.x), axis=0) + 0j
        weights = shots / self.offsets
        solve, _ = self.newton.factorize(centres, centres, weights)
        chi = centres + self.cone.matrices(solve((self.y - shots) @ self.slopes))
        values, vectors = np.linalg.eigh(chi)
        values = np.maximum(values + 0.7 * np.minimum(values[:, :1], 0), 0)
        values += _ROUGHNESS / size / np.sqrt(np.maximum(self.n.sum(axis=1, keepdims=True), 1))
        return trace_preserving(vectors * values[:, None] @ adjoint(vectors))

    def start_near(self, guess: np.ndarray) -> None:
        """Start on the central path of a problem near this one. The steps mend the difference."""
        share = np.minimum(_RETREAT / np.sqrt(np.maximum(self.n.sum(axis=1), 1)), 1)
        self.x = (1 - share[:, None]) * self.cone.coordinates(np.ascontiguousarray(guess, complex))
        # Where the states are not positive, a physical χ can give a negative probability.
        fall = (-(self.x @ self.slopes.T) / self.offsets).max(axis=1)
        self.x /= np.maximum(fall / (1 - share / 2), 1)[:, None]
        self.y = self.n / (self.offsets + self.x @ self.slopes.T)
        self.z = _WARM_GAP * _hermitian(np.linalg.inv(self.centre + self.cone.matrices(self.x)))

    def approach(self, guess: np.ndarray, shots: np.ndarray) -> None:
        """Start close to the end of the central path. `shots` is as in `rough_fit`."""
        share = min(_RETREAT / np.sqrt(max(self.n.sum(axis=1).mean(), 1)), 1)
        inside = np.ascontiguousarray((1 - share) * guess + share * self.centre, complex)
        noise, exact = share / self.cone.size, self.refinements > 0
        splitting = Splitting(self.cone, self.slopes, self.offsets, shots, inside, noise, exact)
        x, self.y, self.z, self.force = splitting.approach(
            self.n, self.normal, self.goal, self.softness
        )
        fall = (-(x @ self.slopes.T) / self.offsets).max(axis=1, keepdims=True)
        self.x = np.where(fall < 1, x, x * (1 - share / 2) / np.maximum(fall, 1))

    def run(self, iterations: int) -> tuple[np.ndarray, np.ndarray]:
        x, converged = np.empty_like(self.x), np.zeros(len(self.x), bool)
        for iteration in range(iterations):
            if iteration == _PATIENCE:
                self.tolerance = 10 * self.tolerance
            chi = self.centre + self.cone.matrices(self.x)
            p = np.maximum(self.offsets + self.x @ self.slopes.T, 1e-30)
            gap = trace_product(chi, self.z)
            done = gap < self.tolerance
            if done.any():
                done &= gap + self._infeasibility(p) < self.tolerance
                x[self.index[done]], converged[self.index[done]] = self.x[done], True
                if done.all():
                    return x, converged
                for name in self._PER_FIT:
                    setattr(self, name, getattr(self, name)[~done])
                chi, p, gap = chi[~done], p[~done], gap[~done]
            self._step(chi, p, gap)
        x[self.index] = self.x
        return x, converged

    def _residual(
        self, x: np.ndarray, y: np.ndarray, z: np.ndarray, force: np.ndarray
    ) -> np.ndarray:
        return y @ self.slopes + self.cone.coordinates(z) + self._pull(x, force)

    def _pull(self, x: np.ndarray, force: np.ndarray) -> np.ndarray:
        """That of the level, and that of the nuisance parameters' price."""
        return force[:, None] * self.normal - self.priced * x

    def _miss(self) -> np.ndarray:
        return self.goal - _dot(self.normal, self.x) - self.softness * self.force

    def _infeasibility(self, p: np.ndarray) -> np.ndarray:
        """What the equations other than χZ = 0 add to the duality gap."""
        residual = self._residual(self.x, self.y, self.z, self.force)
        return (
            _divergence(self.n, self.y * p).sum(axis=1)
            + 0.1 * np.sqrt(_dot(residual, residual))
            + np.abs(self._miss()) * (1 + np.abs(self.force))
        )

    def _step(self, chi: np.ndarray, p: np.ndarray, gap: np.ndarray) -> None:
        cone, slopes, y, z, batch = self.cone, self.slopes, self.y, self.z, len(p)
        roots = inverse_root(np.concatenate([chi, z]))
        conjugates = adjoint(roots)
        inverse = conjugates[:batch] @ roots[:batch]
        wanted, (solve, weights) = self.n / p, self.newton.factorize(z, inverse, y / p)
        if self.constrained:
            pushed = solve(self.normal)
            compliance = _dot(self.normal, pushed) + self.softness
        miss, pull = self._miss(), self._pull(self.x, self.force)

        def direction(rhs: np.ndarray, miss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The changes of x and of the force that take up `rhs` and the level's `miss`."""
            dx = solve(rhs)
            if not self.constrained:
                return dx, self.force
            dforce = (miss - _dot(self.normal, dx)) / compliance
            return dx + dforce[:, None] * pushed, dforce

        # The predictor aims at μ = 0. How far it gets sets the corrector's μ.
        dx, _ = direction(wanted @ slopes + pull, miss)
        dchi, dp = cone.matrices(dx), dx @ slopes.T
        lowest, highest = spectral_range(roots[:batch] @ dchi @ conjugates[:batch])
        reach = 1 / np.maximum(np.maximum(-lowest, 1 + highest), 1)
        # After a step that was cut short, the next one returns to the central path instead.
        trusted = self.length > _SHORT_STEP
        reach *= trusted
        dchi, dp = dchi * trusted[:, None, None], dp * trusted[:, None]
        relative = dchi @ inverse
        mu = np.maximum(gap * (1 - reach) ** 2, 0.3 * self.tolerance) / cone.size
        dz = -z - _hermitian(z @ relative)
        # The second-order term of y p holds only while the predictor changes p by less than p.
        second = (wanted - y - weights * dp) * dp / p
        second /= np.maximum(np.abs(dp / p).max(axis=1, keepdims=True), 1) ** 2
        wanted = np.maximum(wanted - second, 0.1 * wanted) * (self.n > 0)
        aim = mu[:, None, None] * inverse - dz @ relative

        dx, dforce = direction(wanted @ slopes + cone.coordinates(aim) + pull, miss)
        dchi, dp = cone.matrices(dx), dx @ slopes.T
        dz = _hermitian(aim - z @ (dchi @ inverse)) - z
        dy = wanted - y - weights * dp
        for _ in range(self.refinements):
            residual = self._residual(self.x + dx, y + dy, z + dz, self.force + dforce)
            more, more_force = direction(residual, 0 * miss)
            dx, dforce, more_chi = dx + more, dforce + more_force, cone.matrices(more)
            dchi, dz = dchi + more_chi, dz - _hermitian(z @ (more_chi @ inverse))
            more_p = more @ slopes.T
            dp, dy = dp + more_p, dy - weights * more_p
        changes = roots @ np.concatenate([dchi, dz]) @ conjugates
        shrink = -spectral_range(changes)[0].reshape(2, batch).min(axis=0)
        shrink = np.maximum(shrink, (-dy / np.maximum(y, _TINY)).max(axis=1))
        shrink = np.maximum(shrink, (-dp / p * (self.n > 0)).max(axis=1))
        self.length = length = 1 / np.maximum(shrink / (0.9 + 0.09 * reach), 1)
        self.x = self.x + length[:, None] * dx
        self.y = y + length[:, None] * dy
        self.z = z + length[:, None, None] * dz
        self.force = self.force + length * dforce


def _hermitian(matrices: np.ndarray) -> np.ndarray:
    return (matrices + adjoint(matrices)) / 2

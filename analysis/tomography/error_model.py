"""A correction that knows why the error arises: physical errors, fitted to a reference run.

A run's `Evolution` says how each error would change its states and effects. A reference has too
few outcomes to fix every error, so each has a prior. What the reference leaves open
goes into the error bars.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import xlogy

from analysis.channels.forms import to_transfer
from analysis.data.design import Design
from analysis.data.evolution import ABSENCE, NOISE, OFFSET, SPREAD, Error, Evolution
from analysis.report.misfit import Misfit
from analysis.tomography.correction import Corrected, nuisance_of
from analysis.tomography.propagation import Propagator

#: No model is exact. A configuration of the reference counts as at most this many shots, so that
#: small effects which the model lacks neither steer the fit nor fail its test.
TRUSTED_SHOTS = 100_000
#: The priors are Student's t with this many degrees of freedom, so data can overrule them.
_PRIOR_FREEDOM = 4
#: Of the finite differences, and where the noises start from, in units of their scales.
_DIFFERENCE, _START = 1e-3, 0.3
_ITERATIONS, _TOLERANCE = 40, 0.02
_DRAWS = 200
#: A probability that is added to every outcome's.
_FLOOR = 1e-6
_UNCALIBRATED = {"detuning": 5e3, "global pulse area": 0.05, "global pulse length": 1.5e-7}
_READOUT = ("dark read as bright", "bright read as dark")
#: The fluorescence drifts, and takes all errors of a confusion matrix with it, by such a share.
_GROWTH = 1.0


@dataclass(frozen=True, eq=False)
class Apparatus:
    """The states and effects of one run, as functions of the errors, readout errors last."""

    ideal: Design
    readout: str  #: "camera" or "pmt"
    evolution: Evolution
    confusion: np.ndarray | None  #: as measured. The fitted readout errors come on top of it.

    @property
    def ions(self) -> int:
        return self.ideal.states.shape[-1].bit_length() - 1

    @cached_property
    def errors(self) -> tuple[Error, ...]:
        kind, scale = (NOISE, 3e-3) if self.confusion is None else (OFFSET, 2e-3)
        names = [f"{name}, ion {k}" for k in range(self.ions) for name in _READOUT]
        names += ["dark read as bright, for each bright neighbour"] * (self.ions > 1)
        own = [Error(name, kind, scale, "") for name in names]
        if self.confusion is not None:
            own += [Error(f"{name}, relative change", OFFSET, _GROWTH, "") for name in _READOUT]
        return (*self.evolution.errors, *own)

    def uncalibrated(self) -> "Apparatus":
        """The same with the priors of a trap that is far from its calibration."""
        errors = tuple(
            error._replace(scale=_UNCALIBRATED.get(error.name, error.scale))
            for error in self.evolution.errors
        )
        return replace(self, evolution=replace(self.evolution, errors=errors))

    def describes_its_run(self) -> bool:
        """Whether no error gives the ideal states and effects."""
        states = self.ideal.states
        shape = len(self.evolution.configurations), len(self.evolution.operators[0])
        if shape != states.shape[:2]:
            return False
        perfect, nothing = replace(self, confusion=None), np.zeros((1, len(self.errors)))
        (design,) = perfect._designs(nothing, 0, ())
        return np.allclose(design.states, states, atol=1e-6) and np.allclose(
            design.effects, self.ideal.effects, atol=1e-6
        )

    def responses(self, values: np.ndarray) -> np.ndarray:
        """`Design.response` for each row of `values`, all of which lie close to the first."""
        qubits = self.ideal.qubits

        def of_shots(rows: np.ndarray, pairs: int, absent: Sequence[int]) -> np.ndarray:
            responses = np.array([design.response for design in self._designs(rows, pairs, absent)])
            # χ says nothing of a shot that lacks a system ion, so the gates predict it whole.
            alone = slice(len(values), len(values) + qubits)
            responses[alone] = 0
            responses[alone, ..., 0] = 2**qubits * self._outcomes(rows[alone], 0, absent[:qubits])
            return responses

        return self._averaged(of_shots, values)

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        """The same for those of the run, if its process has no other errors: shape (B, C, K)."""
        return self._averaged(self._outcomes, values)

    def _outcomes(self, values: np.ndarray, pairs: int, absent: Sequence[int]) -> np.ndarray:
        patterns = Propagator(self.evolution, values, pairs, absent).patterns()
        return patterns @ self._readouts(values).swapaxes(1, 2)

    def _averaged(
        self, of_shots: Callable[[np.ndarray, int, Sequence[int]], np.ndarray], values: np.ndarray
    ) -> np.ndarray:
        """The mean over the shots, to first order in each spread and in the absence of an ion."""
        kinds, ions = np.array([error.kind for error in self.errors]), self.ions
        spread, scales = kinds == SPREAD, np.array([error.scale for error in self.errors])
        steady, offsets = values * ~spread, np.diag(np.sqrt(scales))[spread]
        shots = steady[0] + np.stack([offsets, -offsets], axis=1).reshape(-1, len(scales))
        rows = np.vstack([steady, *[steady[0]] * ions, shots])
        results, lacking, varied = np.split(
            of_shots(rows, len(offsets), range(ions)), [len(values), len(values) + ions]
        )
        means = varied.reshape(-1, 2, *results.shape[1:]).mean(axis=1)
        changes = np.concatenate([means, lacking]) - results[0]
        absence = values[:, kinds == ABSENCE].sum(axis=1)
        shares = np.column_stack([(values / scales)[:, spread], *[absence] * ions])
        return results + np.tensordot(shares, changes, 1)

    def _designs(self, values: np.ndarray, pairs: int, absent: Sequence[int]) -> Iterator[Design]:
        propagator, qubits = Propagator(self.evolution, values, pairs, absent), self.ideal.qubits
        states, projectors = propagator.input_states(qubits), propagator.projectors()
        for state, ideal, readout in zip(states, projectors, self._readouts(values), strict=True):
            effects = readout @ ideal.reshape(*ideal.shape[:2], -1)
            yield Design(state, effects.reshape(self.ideal.effects.shape), qubits)

    def _readouts(self, values: np.ndarray) -> np.ndarray:
        """P(outcome | pattern of bright ions), shape (B, K, D)."""
        ions = self.ions
        bits = np.arange(2**ions) >> np.arange(ions)[::-1, None] & 1
        neighbours = (np.eye(ions, k=1) + np.eye(ions, k=-1)) @ bits
        own = values[:, len(self.evolution.errors) :, None]
        stray = own[:, 2 * ions : 2 * ions + (ions > 1)].sum(axis=1, keepdims=True) * neighbours
        wrong = np.where(bits, own[:, 1 : 2 * ions : 2], own[:, : 2 * ions : 2] + stray)[:, :, None]
        flips = np.where(bits[:, :, None] == bits[:, None], 1 - wrong, wrong).prod(axis=1)
        bright = bits.sum(axis=0)
        if self.readout == "pmt":
            flips, bright = np.eye(ions + 1)[:, bright] @ flips, np.arange(ions + 1)
        if self.confusion is None:
            return flips
        more = bright[:, None] - bright
        growth = self.confusion * (own[:, -2, None] * (more > 0) + own[:, -1, None] * (more < 0))
        growth -= growth.sum(axis=1, keepdims=True) * np.eye(len(bright))
        return (self.confusion + growth) @ flips


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The errors that explain a reference run."""

    errors: tuple[Error, ...]
    values: np.ndarray
    draws: np.ndarray = field(repr=False)  #: other values that would explain it, one a row
    misfit: Misfit
    cost: float  #: −2 ln of the posterior's peak, without the widths of the priors
    converged: bool

    @property
    def p_value(self) -> float:
        return self.misfit.p_value

    def value(self, name: str) -> float:
        """That of one error, or 0 if the run's account lacks it."""
        return float(self.values[[error.name == name for error in self.errors]].sum())

    @property
    def uncertainties(self) -> np.ndarray:
        return np.sqrt(np.mean((self.draws - self.values) ** 2, axis=0))

    def summary(self) -> dict[str, Any]:
        rows = zip(self.errors, self.values.tolist(), self.uncertainties.tolist(), strict=True)
        return {
            "p_value": self.p_value,
            "converged": self.converged,
            "errors": {
                error.name: {
                    "value": value,
                    "error": sigma,
                    "unit": error.unit,
                    "calibrated": error.measured,
                }
                for error, value, sigma in rows
            },
        }

    def responses(self, run: Apparatus) -> tuple[np.ndarray, np.ndarray]:
        """The run's `Design.response`, and its derivative by each error."""
        steps = _DIFFERENCE * np.array([error.scale for error in self.errors])
        responses = run.responses(_neighbours(self.values, steps))
        responses[1:] -= responses[0]
        responses[1:] /= steps[:, None, None, None]
        return responses[0], responses[1:]

    def design(self, run: Apparatus, counts: np.ndarray) -> tuple[Design, np.ndarray]:
        """That of the run, and what the reference leaves open of it.

        The second is the `nuisance` of `maximize_likelihood`, taken at a first fit of the counts.
        """
        response, slopes = self.responses(run)
        design = Corrected.of(run.ideal, response)
        coordinates = to_transfer(design.first_fit(counts)).ravel() / 2**design.qubits
        shifts = (self.draws - self.values) / np.sqrt(len(self.draws))
        return design, nuisance_of(np.tensordot(shifts, slopes @ coordinates, 1))


def fit_errors(reference: Apparatus, counts: np.ndarray) -> ErrorModel:
    """The most probable errors, by Fisher scoring. `counts` has the shape (C, K)."""
    from scipy.optimize import lsq_linear

    scales = np.array([error.scale for error in reference.errors])
    centre = np.array([error.expected for error in reference.errors])
    noisy = np.array([error.kind != OFFSET for error in reference.errors])
    bounds = np.where(noisy, -centre / scales, -np.inf), np.full(len(scales), np.inf)
    shots = counts.sum(axis=1, keepdims=True)
    trusted = 1 / (1 / shots + 1 / TRUSTED_SHOTS)
    seen = (counts * trusted / shots).ravel()

    def expected(points: np.ndarray) -> np.ndarray:
        probabilities = reference.probabilities(centre + points * scales)
        return (trusted * (np.maximum(probabilities, 0) + _FLOOR)).reshape(len(points), -1)

    def costs(points: np.ndarray, means: np.ndarray) -> np.ndarray:
        """−2 ln of the posterior, from that of a perfect fit with no errors."""
        prior = (_PRIOR_FREEDOM + 1) * np.log1p(points**2 / _PRIOR_FREEDOM).sum(axis=-1)
        return _deviance(seen, means) + prior

    x, converged = _START * noisy, False
    for _ in range(_ITERATIONS):
        mean, *others = expected(_neighbours(x, np.full(len(x), _DIFFERENCE)))
        sigma = np.sqrt(mean)
        slopes = ((others - mean) / sigma).T / _DIFFERENCE
        pull = np.sqrt((_PRIOR_FREEDOM + 1) / (_PRIOR_FREEDOM + x**2))
        orthogonal, triangle = np.linalg.qr(np.vstack([slopes, np.diag(pull)]))
        goal = orthogonal[: len(mean)].T @ ((seen - mean) / sigma + slopes @ x)
        best = lsq_linear(triangle, goal, bounds, method="bvls").x
        trials = x + np.array([1, 0.5, 0.2, 0.05])[:, None] * (best - x)
        gains = costs(x, mean) - costs(trials, expected(trials))
        if not gains.max() > _TOLERANCE:
            converged = True
            break
        x = trials[gains.argmax()]

    # The same fit to data and priors with noise added draws from the posterior. The draws shape the
    # corrected estimate, which must not depend on the seed of its error bars.
    rng = np.random.default_rng(0)
    goals = triangle @ x + rng.normal(size=(_DRAWS, len(x)))
    draws = np.array([lsq_linear(triangle, goal, bounds, method="bvls").x for goal in goals])
    # The test credits the fit with no free parameter, so it errs on the high side.
    simulated = rng.poisson(mean, (_DRAWS, len(mean)))
    freedom = max(_deviance(simulated, mean).mean() - len(counts), 1)
    misfit = Misfit(float(_deviance(seen, mean)), freedom, float(trusted.sum()))
    values, others = centre + x * scales, centre + draws * scales
    cost = float(costs(x, mean))
    return ErrorModel(reference.errors, values, others, misfit, cost, converged)


def _neighbours(point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The point, and a step from it along each axis."""
    return np.vstack([point, point + np.diag(steps)])


def _deviance(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    return 2 * (xlogy(counts, counts / means) - counts + means).sum(axis=-1)

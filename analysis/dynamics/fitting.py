"""Multinomial maximum likelihood for a model with named parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from analysis.report.misfit import Misfit

#: Each parameter as a column, shape (B, 1), so that one call evaluates B parameter sets.
Values = Mapping[str, np.ndarray]
#: Outcome probabilities, shape (B, C, K). They may stray a little outside [0, 1], and are NaN
#: for an outcome that a configuration does not have.
Model = Callable[[Values], np.ndarray]
#: A parameter's name, or one number that depends on the parameters.
Derived = str | Callable[[Values], np.ndarray]

_STEP = 1e-6
_MAX_ITERATIONS = 250
_TOLERANCE = 2e-3
#: Gives a direction that the data do not fix an error of 1000 scales, instead of none at all.
_RIDGE = 1e-6
#: Probabilities bend away from zero over this many counts, which keeps the likelihood smooth.
_SOFTNESS = 0.2
_LEAST_FREEDOM = 0.8
_LEAST_SAMPLES = 500
_MOST_SAMPLES = 2000


@dataclass(frozen=True)
class Parameter:
    """A parameter of typical size `scale`. A finite `width` is a Gaussian prior about `centre`."""

    start: float
    scale: float = 1.0
    width: float = math.inf
    centre: float = 0.0
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def near(cls, centre: float, width: float) -> "Parameter":
        return cls(centre, width=width, centre=centre)

    @classmethod
    def fixed(cls, value: float) -> "Parameter":
        return cls(value, low=value, high=value)


@dataclass(frozen=True)
class Quantity:
    """A value and its 1σ error."""

    value: float
    error: float

    def scaled(self, factor: float) -> "Quantity":
        return Quantity(self.value * factor, self.error * abs(factor))

    def inverse(self) -> "Quantity":
        return Quantity(1 / self.value, self.error / self.value**2)

    def __format__(self, unit: str) -> str:
        """Rounded to two digits of the error, as in ``f"{t2:ms}"``."""
        digits = 1 - math.floor(math.log10(self.error)) if 0 < self.error < math.inf else 3
        digits = min(max(digits, 0), 9)
        return f"{self.value:z.{digits}f} ± {self.error:.{digits}f} {unit}".strip()


@dataclass(frozen=True, eq=False)
class Fit:
    """A model at one parameter vector. `fit_counts` returns the best one."""

    model: Model
    parameters: Mapping[str, Parameter]
    counts: np.ndarray  #: (C, K), with shots in every row
    x: np.ndarray
    converged: bool = False
    widening: float = 1.0  #: a factor on every error

    def __getitem__(self, name: str) -> float:
        return float(self.x[list(self.parameters).index(name)])

    @property
    def values(self) -> Values:
        return self._values(self.x[None])

    def changes(self, function: Callable[[Values], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """A function of the parameters, and its independent changes by 1σ, to first order."""
        value, slopes = self._differentiate(function)
        return value, self.widening * np.tensordot(self._covariance_root, slopes, 1)

    def propagate(self, function: Callable[[Values], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """A function of the parameters, and its 1σ error."""
        value, changes = self.changes(function)
        return value, np.sqrt((changes**2).sum(axis=0))

    def estimate(self, quantity: Derived) -> Quantity:
        function = (lambda values: values[quantity]) if isinstance(quantity, str) else quantity
        value, error = self.propagate(function)
        return Quantity(value.item(), error.item())

    def refit(self, **changes: Parameter) -> "Fit":
        """Fit again from here, with some parameters declared anew."""
        here = {name: replace(p, start=self[name]) for name, p in self.parameters.items()}
        return replace(fit_counts(self.model, here | changes, self.counts), widening=self.widening)

    def holding(self, **values: float) -> "Fit":
        """Fit again with some parameters held at these values. Their priors still count."""
        return self.refit(
            **{name: replace(self.parameters[name], low=x, high=x) for name, x in values.items()}
        )

    def profiled(self, name: str) -> Quantity:
        """A positive parameter, with half the distance at which the cost has risen by 4.

        Unlike `estimate`, that knows the bounds of the others, and a likelihood that is skewed.
        """
        value, first = self[name], self.estimate(name).error / self.widening
        if not 0 < first < value:
            return self.estimate(name)
        errors = []
        for side in (-1, 1):
            error = first
            for _ in range(3):
                step = min(2 * error, 0.7 * value)
                rise = max(self.holding(**{name: value + side * step}).cost - self.cost, 1e-3)
                error = min(step / math.sqrt(rise), 4 * first)
                if abs(step / error - 2) < 0.3:
                    break
            errors.append(error)
        return Quantity(value, self.widening * math.hypot(*errors) / math.sqrt(2))

    @cached_property
    def probabilities(self) -> np.ndarray:
        return self._probabilities(self.values)[0]

    @cached_property
    def cost(self) -> float:
        """The deviance plus the priors' χ²."""
        cost = _deviances(self.counts, self.probabilities).sum() + (self._prior_pulls**2).sum()
        return float(cost) if np.isfinite(cost) else math.inf

    def deviances(self, **grids: np.ndarray) -> np.ndarray:
        """The deviance at each of B points, which differ from here in the parameters named."""
        points = np.tile(self.x, (len(next(iter(grids.values()))), 1))
        for name, grid in grids.items():
            points[:, list(self.parameters).index(name)] = grid
        return _deviances(self.counts, self._probabilities(self._values(points))).sum(axis=1)

    def misfits(
        self, groups: Sequence[np.ndarray], samples: int, rng: np.random.Generator
    ) -> list[Misfit | None]:
        """How badly each group of rows fits; None where the fit leaves nothing to test.

        Sparse counts make the deviance differ from χ², so each row's is simulated. The fit takes
        the row's leverage off that, and a scaled χ² with the same two moments gives the tail.
        """
        shots = self.counts.sum(axis=1)
        samples = min(max(samples, _LEAST_SAMPLES), _MOST_SAMPLES)
        draws = rng.multinomial(shots, self.probabilities, size=(samples, len(shots)))
        simulated = _deviances(draws, self.probabilities)
        leverages = (np.tensordot(self._covariance_root, self._weighted_slopes, 1) ** 2).sum((0, 2))
        means, variances = simulated.mean(axis=0) - leverages, simulated.var(axis=0) - 2 * leverages
        observed = _deviances(self.counts, self.probabilities)

        def misfit(rows: np.ndarray) -> Misfit | None:
            deviance, mean = max(observed[rows].sum(), 0), means[rows].sum()
            if mean < _LEAST_FREEDOM:
                return None
            scale = 2 * mean / max(variances[rows].sum(), mean)
            p_value = float(chdtrc(scale * mean, scale * deviance))
            return Misfit(float(deviance), float(mean), int(shots[rows].sum()), p_value)

        return [misfit(rows) for rows in groups]

    def _stepped(self, damping: float) -> tuple["Fit", float]:
        """A damped Fisher-scoring step within the bounds, and the gain that it promises."""
        probabilities, slopes = self._response
        score = np.tensordot(slopes, self.counts / probabilities, 2)
        score -= self._prior_pulls[self._free] * self._stiffness
        x, low, high = (a[self._free] for a in (self.x, self._column("low"), self._column("high")))
        moving = ~((x <= low) & (score < 0) | (x >= high) & (score > 0))
        curvature = self._information[np.ix_(moving, moving)]
        step = np.zeros(len(x))
        step[moving] = np.linalg.solve(
            curvature + damping * np.diag(curvature.diagonal()), score[moving]
        )
        moved = self.x.copy()
        moved[self._free] = np.clip(x + step * self._scales, low, high)
        return replace(self, x=moved), float(step @ score)

    def _column(self, field: str) -> np.ndarray:
        return np.array([getattr(p, field) for p in self.parameters.values()], float)

    @cached_property
    def _free(self) -> np.ndarray:
        return self._column("low") < self._column("high")

    @cached_property
    def _scales(self) -> np.ndarray:
        return self._column("scale")[self._free]

    @cached_property
    def _widths(self) -> np.ndarray:
        return self._column("width")

    @property
    def _stiffness(self) -> np.ndarray:
        return self._scales / self._widths[self._free]

    @cached_property
    def _prior_pulls(self) -> np.ndarray:
        return (self.x - self._column("centre")) / self._widths

    def _values(self, points: np.ndarray) -> Values:
        return dict(zip(self.parameters, points.T[:, :, None], strict=True))

    def _probabilities(self, values: Values) -> np.ndarray:
        softness = _SOFTNESS / np.maximum(self.counts.sum(axis=1, keepdims=True), 20)
        with np.errstate(all="ignore"):  # a trial step may overflow; its cost is then infinite
            raw = np.clip(self.model(values), -10, 10)
            soft = np.nan_to_num(raw + np.hypot(raw, softness))
            return np.maximum(soft / soft.sum(axis=-1, keepdims=True), 1e-300)

    def _differentiate(
        self, function: Callable[[Values], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value, and its slope along each free parameter in units of that one's scale."""
        points = np.tile(self.x, (1 + len(self._scales), 1))
        points[1:, self._free] += np.diag(_STEP * self._scales)
        with np.errstate(all="ignore"):
            results = function(self._values(points))
            return results[0], np.nan_to_num((results[1:] - results[0]) / _STEP)

    @cached_property
    def _response(self) -> tuple[np.ndarray, np.ndarray]:
        return self._differentiate(self._probabilities)

    @cached_property
    def _weighted_slopes(self) -> np.ndarray:
        probabilities, slopes = self._response
        return slopes * np.sqrt(self.counts.sum(axis=1, keepdims=True)) / np.sqrt(probabilities)

    @cached_property
    def _information(self) -> np.ndarray:
        rows = self._weighted_slopes.reshape(len(self._scales), -1)
        information = rows @ rows.T
        return information + np.diag(self._stiffness**2 + _RIDGE + 1e-13 * information.diagonal())

    @cached_property
    def _covariance_root(self) -> np.ndarray:
        """R with covariance RᵀR, in units of the scales."""
        norms = np.sqrt(self._information.diagonal())
        values, vectors = np.linalg.eigh(self._information / np.outer(norms, norms))
        return (vectors / np.sqrt(np.maximum(values, 1e-14))).T / norms


def at_start(model: Model, parameters: Mapping[str, Parameter], counts: np.ndarray) -> Fit:
    start = np.array([min(max(p.start, p.low), p.high) for p in parameters.values()], float)
    return Fit(model, parameters, counts, start)


def fit_counts(model: Model, parameters: Mapping[str, Parameter], counts: np.ndarray) -> Fit:
    """The nearest maximum of the likelihood, by Fisher scoring with Levenberg's damping."""
    fit, damping = at_start(model, parameters, counts), 1e-4
    for _ in range(_MAX_ITERATIONS):
        trial, promise = fit._stepped(damping)
        gain = fit.cost - trial.cost
        if gain > 0:
            fit = trial
        if promise < _TOLERANCE:
            return replace(fit, converged=True)
        damping = damping / 5 if gain > promise / 4 else max(damping * 6, 1e-3)
    return fit


def _deviances(counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    expected = probabilities * counts.sum(axis=-1, keepdims=True)
    return 2 * (counts * np.log(np.maximum(counts, 1) / expected)).sum(axis=-1)

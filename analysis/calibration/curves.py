"""Fits of one calibration value v to a signal at the settings x.

The signal is the share of dark ions, unless the scan says otherwise. Each model is an offset plus a
contrast times a shape, with c the scan's `scale`:

- line: Rabi's line shape for a pulse of length `duration`. Its π time is fitted too.
- fringe: cos²(π (x - v) / c).
- rotation: sin²(c π x / 2v), after c pulses of length x and π time v.
- twist: (1 - cos^(N-1) θ) / 2 with θ = c π (x / v)² / 2, after c MS gates of amplitude x on N
  ions.
- loops: 1 - <Π σz> after one MS gate of c loops, each of length T = `duration`, aimed at the mode
  frequency x. The force leaves the mode displaced by α S, where S = Σ σ_φ and
  α = (π c / 2) sinc(c + c T (x - v)), so <Π σz> = <exp(-2 α² S²)>. Its strength is fitted too.
"""

import math

import numpy as np

from analysis.calibration.scan import Scan, ScanFit, Value, quantity
from analysis.data.record import Record

#: The least height of the fitted curve: as a share of the ideal one, and in standard errors.
MIN_CONTRAST, MIN_SIGNIFICANCE = 0.4, 6.0
#: Points may miss the curve by this much beyond their noise, since no model holds every error.
TOLERANCE = 0.04
MISFIT_P_VALUE = 1e-4
#: The problem of a fit that has no other.
TOO_NOISY = "The points are too noisy to trust the fit. Take more shots."
_GRID = 400
#: The factors by which the light may be weaker than believed, where that is fitted too.
_WEAKNESSES = np.geomspace(0.33, 3, 23)


def fit_curve(scan: Scan, record: Record) -> ScanFit:
    from scipy.special import chdtrc

    points = signal(scan, record)
    if points is None:
        return ScanFit("Some points have no shots.")
    y, variance = points
    x, model = np.array(scan.x), _Model(scan, record)
    parameters, covariance = model.fit(y, variance)
    value, error = parameters[0], math.sqrt(covariance[0, 0])
    fitted = model.curve(x, parameters)
    shape = model.shape(x, *parameters[: model.nonlinear])
    height = parameters[-1] * np.ptp(shape)
    # The height against its noise, were the shape known.
    spread = shape - shape.mean()
    significance = parameters[-1] * (spread @ spread) / math.sqrt(variance @ spread**2 + 1e-300)
    # A few shots that happen to agree must not make a point look exact.
    top = 2 if scan.model == "loops" else 1
    averaged = record.ions if scan.ion is None and scan.model != "loops" else 1
    expected = fitted * (top - fitted) / (averaged * record.tally().sum(axis=1))
    misses = (y - fitted) ** 2 / (np.maximum(variance, expected) + TOLERANCE**2)

    problem = None
    if not height >= MIN_CONTRAST * scan.height:
        problem = (
            f"The contrast is {max(height, 0) / scan.height:.0%}, and {MIN_CONTRAST:.0%} is needed."
        )
    elif chdtrc(max(len(x) - len(parameters), 1), misses.sum()) < MISFIT_P_VALUE:
        miss = math.sqrt(np.mean((y - fitted) ** 2))
        problem = f"The points do not follow the curve: they miss it by {miss:.2f} rms."
    elif scan.low < scan.high and not scan.low <= value <= scan.high:
        low, high, found = (quantity(v, scan.unit) for v in (scan.low, scan.high, value))
        problem = f"The fit gives {found}, outside the capture range of {low} to {high}."
    elif not (significance > MIN_SIGNIFICANCE and math.isfinite(error)):
        problem = TOO_NOISY
    if scan.low == scan.high:
        value = math.remainder(value, scan.scale)
    values: dict[str, Value] = {scan.name: float(value)}
    return ScanFit(
        problem, values, error, x, y, np.sqrt(variance), lambda x: model.curve(x, parameters)
    )


def unfitted(scan: Scan, record: Record) -> ScanFit:
    """The points of a scan that has no model, and so gives no value."""
    points = signal(scan, record)
    if points is None:
        return ScanFit("Some points have no shots.")
    return ScanFit(x=np.array(scan.x), y=points[0], y_error=np.sqrt(points[1]))


def signal(scan: Scan, record: Record) -> tuple[np.ndarray, np.ndarray] | None:
    """The signal at each setting, and its variance. Ions may be correlated, so that is measured."""
    tally = record.tally()
    shots = tally.sum(axis=1)
    if not shots.all():
        return None
    outcomes = np.arange(tally.shape[1])
    if record.readout == "pmt":
        dark = (record.ions - outcomes) / (record.ions if scan.ion is None else 1)
    else:
        bits = outcomes[:, None] >> np.arange(record.ions)[::-1] & 1
        dark = 1 - (bits.mean(axis=1) if scan.ion is None else bits[:, scan.ion])
    score = 1 - dark if scan.bright else dark
    if scan.model == "loops":
        score = 2 * (np.round(dark * record.ions) % 2)
    mean = tally @ score / shots
    spread = np.maximum(tally @ score**2 / shots - mean**2, 0)
    # A point whose shots all agree is not exact.
    return mean, (spread + 0.25 / shots) / np.maximum(shots - 1, 1)


class _Model:
    """The parameters are the value, any weakness, the offset, any slope, the contrast."""

    def __init__(self, scan: Scan, record: Record) -> None:
        self._scan = scan
        self._ions = record.ions
        self._x = np.array(scan.x)
        self._span = float(np.ptp(self._x)) or 1.0
        # A PMT also counts the neighbours, which the edge of the addressed beam drives slowly.
        self._sloped = scan.ion is not None and record.readout == "pmt" and record.ions > 1
        self.nonlinear = 2 if scan.model in ("line", "loops") else 1

    def shape(self, x: np.ndarray, v: float | np.ndarray, weakness: float = 1.0) -> np.ndarray:
        c = self._scan.scale
        match self._scan.model:
            case "line":
                area = math.pi / 2 / weakness
                return (
                    area * np.sinc(np.hypot(0.5 / weakness, (x - v) * self._scan.duration))
                ) ** 2
            case "fringe":
                return np.cos(math.pi * (x - v) / c) ** 2
            case "loops":
                alpha = math.pi * c / 2 / weakness * np.sinc(c + c * self._scan.duration * (x - v))
                n = self._ions
                terms = (
                    math.comb(n, k) * np.exp(-2 * (alpha * (n - 2 * k)) ** 2) for k in range(n + 1)
                )
                return 1 - np.sum(list(terms), axis=0) / 2**n
            case "rotation":
                return np.sin(c * math.pi / 2 * x / v) ** 2
        return (1 - np.cos(c * math.pi / 2 * (x / v) ** 2) ** (self._ions - 1)) / 2

    def curve(self, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        shape = self.shape(x, *parameters[: self.nonlinear])
        return self._background(x) @ parameters[self.nonlinear : -1] + parameters[-1] * shape

    def fit(self, y: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Least squares and its covariance. Weights from measured variances would bias it."""
        from scipy.optimize import least_squares

        start = self._search(y)
        origin, units = np.zeros(len(start)), np.ones(len(start))
        origin[0], units[0] = start[0], self._span
        solution = least_squares(
            lambda p: self.curve(self._x, origin + p * units) - y,
            (start - origin) / units,
            max_nfev=50,
        )
        response = units[:, None] * np.linalg.pinv(solution.jac)
        return origin + solution.x * units, response * variance @ response.T

    def _background(self, x: np.ndarray) -> np.ndarray:
        return np.vander((x - self._x.mean()) / self._span, 1 + self._sloped)

    def _search(self, y: np.ndarray) -> np.ndarray:
        """The best point of a grid that reaches past the capture range, where misfits belong."""
        scan, x = self._scan, self._x
        if scan.model == "fringe":
            grid = x.mean() + scan.scale * np.linspace(-0.5, 0.5, _GRID)
        elif self.nonlinear == 2:
            grid = np.linspace(x.min(), x.max(), max(8 * len(x), _GRID))
        else:
            ratio = (scan.high / scan.low) ** 0.125
            grid = np.geomspace(scan.low / ratio, scan.high * ratio, _GRID)
        background = self._background(x)
        project = np.eye(len(x)) - background @ np.linalg.pinv(background)
        candidates = []
        for rest in _WEAKNESSES[:, None].tolist() if self.nonlinear == 2 else [[]]:
            shapes = self.shape(x, grid[:, None], *rest) @ project
            overlaps, norms = shapes @ y, (shapes**2).sum(axis=1) + 1e-12
            contrasts = np.clip(overlaps / norms, 0, 1.2)
            gains = contrasts * (2 * overlaps - contrasts * norms)
            best = gains.argmax()
            candidates.append((gains[best], [grid[best], *rest], contrasts[best]))
        _, nonlinear, contrast = max(candidates)
        offsets = np.linalg.pinv(background) @ (y - contrast * self.shape(x, *nonlinear))
        return np.array([*nonlinear, *offsets, contrast])

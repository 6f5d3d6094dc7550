"""Thresholds from unlabelled photon counts, and the confusion matrix from prepared states.

Counts are clustered by their square roots, in which Poisson noise has the width 1/2 at any mean.
A camera's offset is taken off first, and the widths are measured, so its excess noise does no harm.
"""

import math
from dataclasses import dataclass

import numpy as np

from analysis.calibration.scan import Scan, ScanFit, Value
from analysis.data.record import Record

#: A threshold must lie this many widths from the peaks on either side: 7% of errors at worst.
MIN_SEPARATION = 1.5
MIN_SHARE, MIN_SHOTS = 0.02, 10
#: The share of shots that must read as what was prepared.
MIN_CORRECT = 0.8
_POISSON_WIDTH = 0.5
#: So many shots of cooling fluorescence are averaged to see whether an ion went dark.
_STRETCH = 10


@dataclass(frozen=True, eq=False)
class _Peaks:
    sizes: np.ndarray
    means: np.ndarray  #: in counts
    centres: np.ndarray  #: this and the rest in square roots of counts
    widths: np.ndarray

    @property
    def separations(self) -> np.ndarray:
        return np.diff(self.centres) / (self.widths[1:] + self.widths[:-1])

    @property
    def cuts(self) -> np.ndarray:
        return self.centres[:-1] + self.separations * self.widths[:-1]

    def density(self, counts: np.ndarray) -> np.ndarray:
        """Shots for each unit of counts."""
        roots = np.sqrt(np.maximum(counts, 0.25))[:, None]
        normal = np.exp(-0.5 * ((roots - self.centres) / self.widths) ** 2) / self.widths
        return (normal / (2 * roots)) @ self.sizes / math.sqrt(math.tau)


def fit_thresholds(scan: Scan, record: Record) -> ScanFit:
    """Configuration 0 leaves every ion bright, and the others shelve some.

    The scan's `duration` is how long the PMT counts during cooling.
    """
    counts = record.counts[record.valid]
    configuration = record.configuration[record.valid]
    untouched = configuration == 0
    if untouched.sum() < MIN_SHOTS:
        return ScanFit(f"There are fewer than {MIN_SHOTS} shots a point.")
    pmt = record.readout == "pmt"
    problem, channels = None, []
    offsets = np.maximum(np.quantile(counts, MIN_SHARE / 2, axis=0) - 1, 0) * (not pmt)
    for channel, own in enumerate(np.maximum(counts - offsets, 0).T):
        peaks = _cluster(own, own[untouched].mean(), record.ions + 1 if pmt else 2)
        channels.append(peaks)
        where = "The PMT" if pmt else f"The region of ion {channel}"
        problem = problem or _peak_problem(peaks, np.sqrt(own), configuration, where, pmt)
    thresholds = np.floor(np.concatenate([peaks.cuts for peaks in channels]) ** 2 + offsets)
    values: dict[str, Value] = {scan.name: tuple(thresholds.tolist())}
    if pmt and not problem:
        cooling = record.cooling_counts[record.valid]
        # The trap cannot be emptied, so the background is taken to have the same share of the
        # light as in detection.
        background = cooling.mean() * channels[0].means[0] / channels[0].means[-1]
        one_ion = (cooling.mean() - background) / record.ions
        values["cooling_rate"] = float(one_ion / scan.duration)
        values["cooling_background"] = float(background / scan.duration)
        problem = _cooling_problem(cooling, one_ion)

    width = max(1, math.ceil(np.ptp(counts) / 80))
    edges = np.arange(int(counts.min()), int(counts.max()) + width + 1, width) - 0.5
    shots = np.histogram(counts, edges)[0].astype(float)
    placed = list(zip(channels, offsets, strict=True))
    return ScanFit(
        problem,
        values,
        x=edges[:-1] + width / 2,
        y=shots,
        y_error=np.sqrt(shots),
        curve=lambda x: width * np.sum([p.density(x - o) for p, o in placed], axis=0),
    )


def fit_confusion(scan: Scan, record: Record) -> ScanFit:
    """Configuration k prepares the outcome k."""
    tally = record.tally()
    shots = tally.sum(axis=1)
    if shots.min() < MIN_SHOTS:
        return ScanFit(f"There are fewer than {MIN_SHOTS} shots a state.")
    confusion = (_smoothed(tally, record.ions) if record.readout == "camera" else tally).T / shots
    wrong = 1 - confusion.diagonal()
    worst, problem = wrong.argmax(), None
    if wrong[worst] > 1 - MIN_CORRECT:
        problem = (
            f"The state {record.labels[worst]} reads as itself in {1 - wrong[worst]:.0%} of its "
            f"shots, and {MIN_CORRECT:.0%} is needed."
        )
    return ScanFit(
        problem,
        {scan.name: tuple(confusion.ravel().tolist())},
        x=np.array(scan.x, float),
        y=wrong,
        y_error=np.sqrt((wrong * (1 - wrong) + 1 / shots) / shots),
        curve=lambda x: np.full(len(x), wrong.mean()),
    )


def _smoothed(tally: np.ndarray, ions: int) -> np.ndarray:
    """A camera's counts, drawn towards those of ions that are misread each on its own.

    Most of the 4^N counts are 0 or 1, and their noise would pass for a structure of the readout.
    The weight of the simple model is the most likely one under a Dirichlet prior, so whatever else
    the counts do show is kept.
    """
    from scipy.special import gammaln

    shots, bits = tally.sum(axis=1, keepdims=True), np.arange(2**ions)
    simple = np.ones(tally.shape)
    for ion in range(ions):
        bit = bits >> ion & 1
        simple *= _of_one_ion(tally @ np.eye(2)[bit], ion)[:, bit]
    weights, seen = np.geomspace(1, 1e6, 61)[:, None], tally > 0
    evidence = (gammaln(weights) - gammaln(weights + shots.T)).sum(axis=1)
    prior = weights * simple[seen]
    evidence += (gammaln(prior + tally[seen]) - gammaln(prior)).sum(axis=1)
    weight = weights[evidence.argmax()]
    return np.asarray(shots * np.minimum((tally + weight * simple) / (shots + weight), 1))


def _of_one_ion(read: np.ndarray, bit: int) -> np.ndarray:
    """The chances that an ion reads dark and bright in each pattern, from how often it did.

    Patterns are pooled but for the ion itself, and for any neighbour whose light matters by the
    Bayesian information criterion.
    """
    from scipy.special import xlogy

    candidates = []
    for neighbourhood in (0b010, 0b011, 0b110, 0b111):
        group = np.arange(len(read)) & neighbourhood << bit >> 1
        pooled = (group[:, None] == group) @ read
        chances = pooled / pooled.sum(axis=1, keepdims=True)
        cost = len(set(group)) * math.log(read.sum()) - 2 * xlogy(read, chances).sum()
        candidates.append((cost, chances))
    return np.asarray(min(candidates, key=lambda candidate: candidate[0])[1])


def _cluster(counts: np.ndarray, brightest: float, number: int) -> _Peaks:
    """Lloyd's algorithm, from peaks that are evenly spaced up to the count of all ions bright."""
    roots = np.sqrt(counts)
    darkest = np.quantile(counts, MIN_SHARE / 2)
    means = np.linspace(darkest, max(brightest, darkest + 1), number)
    peaks = _Peaks(np.zeros(number), means, np.sqrt(means), np.full(number, _POISSON_WIDTH))
    for _ in range(10):
        peak = np.searchsorted((peaks.centres[1:] + peaks.centres[:-1]) / 2, roots)
        sizes = np.bincount(peak, minlength=number)
        means, centres = (
            np.where(sizes, np.bincount(peak, weights, number) / np.maximum(sizes, 1), otherwise)
            for weights, otherwise in ((counts, peaks.means), (roots, peaks.centres))
        )
        widths = np.sqrt(np.maximum(means - centres**2, _POISSON_WIDTH**2))
        peaks = _Peaks(sizes, means, centres, widths)
    return peaks


def _peak_problem(
    peaks: _Peaks, roots: np.ndarray, configuration: np.ndarray, where: str, pmt: bool
) -> str | None:
    untouched = roots[configuration == 0]
    wanted = f"{len(peaks.sizes)} peaks"
    filled = peaks.sizes >= max(MIN_SHOTS, MIN_SHARE * peaks.sizes.sum())
    if not filled.all():
        return f"{where} shows only {filled.sum()} of {wanted} in its counts."
    if peaks.separations.min() < MIN_SEPARATION:
        return (
            f"{where} does not resolve {wanted} between {peaks.means[0]:.1f} and "
            f"{peaks.means[-1]:.1f} counts."
        )
    if not _depends(roots < peaks.cuts[-1], configuration):
        return f"{where} shows no peaks that answer to the pulses, as in an empty trap."
    if np.mean(untouched > peaks.cuts[-1]) < MIN_CORRECT:
        return f"{where} often reads dark without any pulse."
    steps = np.diff(peaks.means)
    widths = peaks.widths / max(untouched.std(), _POISSON_WIDTH)
    merged = widths[0] > 2 or widths[1:].max() > 1.5  # decays widen the dark peak
    if pmt and (merged or np.ptp(steps) > 0.35 * steps.mean()):
        return f"{where} shows more than {wanted}, as it would with more ions."
    return None


def _depends(dark: np.ndarray, configuration: np.ndarray) -> bool:
    """Pearson's test that some configurations give dark shots more often than others."""
    from scipy.special import chdtrc

    shots, share = np.bincount(configuration), dark.mean()
    excess = np.bincount(configuration, dark) - shots * share
    statistic = (excess**2 / np.maximum(shots * share * (1 - share), 1e-9)).sum()
    return bool(chdtrc(len(shots) - 1, statistic) < 1e-5)


def _cooling_problem(cooling: np.ndarray, one_ion: float) -> str | None:
    if not one_ion > 1:
        return "An ion gives less than one count during Doppler cooling."
    stretches = np.convolve(cooling, np.full(_STRETCH, 1 / _STRETCH), "valid")
    noise = np.diff(cooling).std() / math.sqrt(2 * _STRETCH)
    if np.abs(stretches - np.median(cooling)).max() > max(0.7 * one_ion, 6 * noise):
        return "The fluorescence during cooling jumped, as when an ion goes dark."
    return None

"""Whether a run's thresholds fit its photon counts, and what to do where they do not."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace

import numpy as np

from analysis.data.record import Record
from analysis.readout.peaks import Peaks, find_peaks

#: A threshold this many widths from the counts on both its sides needs no closer look.
_CLEAR = 2.75
#: The separation of two peaks, in widths, below which they cannot be told apart: 10% of errors.
_RESOLVED = 1.3
#: The share of shots that the best thresholds may misread without a notice.
_BLURRED = 0.04
#: A threshold that misses the counts altogether is moved only between peaks as distinct as this.
_DISTINCT = 2.0
#: The share of a peak that a threshold may misread beyond what the best one would.
_TOLERANCE = 0.003
#: A threshold that cuts off this share of a peak, with no valley anywhere, reads noise.
_NOISE = 0.02
_FEWEST_SHOTS, _FEWEST_IN_PEAK = 30, 4
#: From so many shots on, a detector that reads the same in all of them is suspect.
_MANY_SHOTS = 100
#: The kinds of run in which an ion may rightly read the same in every shot.
_MAY_BE_CERTAIN = ("pauli", "decay", "dcrt")
_CALIBRATE = "Run calibrate to renew the thresholds."


@dataclass(frozen=True, eq=False)
class _Following(Record):
    """A record whose shots are read with thresholds that follow the fluorescence."""

    read: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  #: (S,) the outcomes

    def outcomes(self) -> np.ndarray:
        return self.read


class _Detector:
    """The PMT, or one ion's region on the camera.

    `probe` holds its counts for bright ions.
    """

    def __init__(self, name: str, counts: np.ndarray, probe: np.ndarray, thresholds: np.ndarray):
        self.name, self.counts, self.stored = name, counts, np.floor(thresholds)
        both = np.concatenate([probe, counts])
        levels = np.searchsorted(self.stored, both)
        self.sizes = np.bincount(levels, minlength=len(thresholds) + 1)
        self.peaks: Peaks | None = None
        # Counts that never pass the number of ions come from a detector that thresholds itself.
        if both.max() > len(thresholds) and not self._clear(np.sqrt(both), levels):
            self.peaks = find_peaks(counts, self.stored, probe)

    @property
    def one_sided(self) -> bool:
        """Whether next to all shots are on one side of all thresholds."""
        return bool(self.sizes[[0, -1]].max() > self.sizes.sum() - _FEWEST_IN_PEAK)

    def separation(self) -> float:
        """That of the two closest peaks that hold shots, when the light is low. 0 for one peak."""
        if self.peaks is None:
            return np.inf
        filled = self.peaks.sizes > _FEWEST_IN_PEAK
        pairs = filled[1:] & filled[:-1]
        separations = np.quantile(self.peaks.separations, 0.1, axis=0)
        if filled.sum() < 2 or separations.min() <= 0:
            return 0.0
        return float(separations[pairs].min() if pairs.any() else separations.max())

    def resolved(self) -> Peaks | None:
        """The peaks, if they were looked for and can place thresholds."""
        least = _DISTINCT if self.one_sided else _RESOLVED
        return self.peaks if self.separation() >= least else None

    def reads_noise(self) -> bool:
        if self.peaks is None or self.resolved():
            return False
        return self.share_cut(self.peaks, self.stored) > _NOISE and not self.one_sided

    def share_cut(self, peaks: Peaks, thresholds: np.ndarray) -> float:
        """The share of the shots that the thresholds part from the bulk of their peak."""
        errors = peaks.errors(thresholds)
        cut = np.minimum(errors, 1 - errors) * [peaks.sizes[:-1], peaks.sizes[1:]]
        return float(cut.sum() / peaks.sizes.sum())

    def misreads(self, peaks: Peaks, thresholds: np.ndarray) -> bool:
        """Whether both the fitted peaks and the shots themselves show the thresholds to be poor."""
        errors, cuts = peaks.errors(thresholds), peaks.cuts[peaks.stretch]
        poor = errors.sum(axis=0) > 1.5 * peaks.errors(peaks.cuts).sum(axis=0) + _TOLERANCE
        now, then = self.counts[:, None] - thresholds - 0.5, self.counts[:, None] - cuts - 0.5
        moved = np.array([(now > 0) & (then < 0), (now < 0) & (then > 0)]).sum(axis=1)
        allowed = _TOLERANCE * np.maximum([peaks.sizes[:-1], peaks.sizes[1:]], len(now) / 3)
        many = (moved - 2 * np.sqrt(moved) > allowed).any(axis=0)
        # A fit can take the tail of a peak for another one. A better threshold lies in a valley.
        reach = np.maximum((peaks.spreads[:, 1:] + peaks.spreads[:, :-1]).mean(axis=0) / 4, 1)
        valley = (abs(then) < reach).sum(axis=0) < 0.7 * (abs(now) < reach).sum(axis=0)
        return bool((poor & many & (valley | (errors.max(axis=0) > 0.5))).any())

    def _clear(self, roots: np.ndarray, levels: np.ndarray) -> bool:
        if self.sizes.min() <= _FEWEST_IN_PEAK:
            return False
        centres, squares = (np.bincount(levels, roots**n) / self.sizes for n in (1, 2))
        reach = _CLEAR * np.sqrt(np.maximum(squares - centres**2, 0))
        cuts = np.sqrt(self.stored + 0.5)
        return bool(((centres + reach)[:-1] < cuts).all() and (cuts < (centres - reach)[1:]).all())


def reviewed(record: Record, *, keep: bool = False) -> Record:
    """The record with thresholds that fit its counts, and with notices of what was found.

    Its setting `untrusted` is set if no thresholds can read the counts.

    :param keep: the thresholds are the user's own, and stay even if they do not fit.
    """
    if isinstance(record, _Following) and keep:
        record = Record(**{f.name: getattr(record, f.name) for f in fields(Record)})
    if isinstance(record, _Following) or record.valid.sum() < _FEWEST_SHOTS:
        return record
    detectors = list(_detectors(record))
    found, notices = [d.resolved() for d in detectors], []
    pairs = [(d, peaks) for d, peaks in zip(detectors, found, strict=True) if peaks]
    if any(d.misreads(peaks, d.stored) for d, peaks in pairs):
        mended, notice = _mended(record, detectors, keep)
        record = record if keep else mended
        notices.append(notice)
    untrusted = None
    for detector in detectors:
        if doubt := _doubt(record, detector):
            notices.append(f"{detector.name[0].upper()}{detector.name[1:]} {doubt[0]}")
            untrusted = untrusted or (notices[-1] if doubt[1] and not keep else None)
    stored = list(record.settings.get("notices", []))
    changes = {"notices": stored + [notice for notice in notices if notice not in stored]}
    settings = record.settings | changes | ({"untrusted": untrusted} if untrusted else {})
    return replace(record, settings=settings) if notices else record


def _detectors(record: Record) -> Iterator[_Detector]:
    counts = record.counts[record.valid]
    try:
        probe = np.array(record.settings.get("probe_counts", []), int).reshape(-1, counts.shape[1])
    except (TypeError, ValueError, OverflowError):
        probe = counts[:0]
    probe = np.maximum(probe, 0)
    if record.readout == "pmt":
        yield _Detector("the PMT", counts[:, 0], probe[:, 0], np.sort(record.thresholds))
        return
    for ion in range(record.ions):
        name = f"the camera's region of ion {ion}"
        yield _Detector(name, counts[:, ion], probe[:, ion], record.thresholds[ion, None])


def _mended(record: Record, detectors: list[_Detector], keep: bool) -> tuple[Record, str]:
    """The record with the best thresholds of every detector, and the notice that says so."""
    fixed, following, drifts, levels = [], [], [], []
    for detector in detectors:
        peaks, shots = detector.resolved(), len(detector.counts)
        fixed.append(np.round(peaks.cuts.mean(axis=0)) if peaks else detector.stored)
        each = np.broadcast_to(fixed[-1], (shots, len(fixed[-1])))
        if peaks and detector.misreads(peaks, fixed[-1]):
            each = peaks.cuts[peaks.stretch]
            drifts.append(np.quantile(peaks.means[:, -1], [0.05, 0.95]))
        following.append(each)
        if peaks and detector.misreads(peaks, detector.stored):
            levels.append(f"{detector.name} has its peaks at {_listed(peaks.means.mean(axis=0))}")
    best = np.concatenate(fixed).astype(float)
    mended = replace(record, thresholds=best, confusion=np.empty((0, 0)))
    advice = f"{_listed(best)}"
    if drifts:
        bright = record.counts[record.valid] > np.hstack(following)
        values = 1 << np.arange(record.ions)[::-1] * (record.readout == "camera")
        read = mended.outcomes()
        read[record.valid] = bright @ values
        mended = _Following(**{f.name: getattr(mended, f.name) for f in fields(Record)}, read=read)
        advice = (
            "thresholds that follow the fluorescence, which drifted between "
            f"{_listed(drifts[0], ' and ')} counts"
        )
    share = np.mean((mended.outcomes() != record.outcomes())[record.valid])
    notice = (
        f"The thresholds ({_listed(record.thresholds)}) do not fit the photon counts, and misread "
        f"{share:.1%} of the shots: {'; '.join(levels)}. "
    )
    if keep:
        return mended, f"{notice}They are used as given. Leave them out to get {advice}."
    unused = ", and leaves out the stored confusion matrix" * bool(record.confusion.size)
    return mended, f"{notice}The result uses {advice}{unused}. {_CALIBRATE}"


def _doubt(record: Record, detector: _Detector) -> tuple[str, bool] | None:
    """What no threshold mends, as words on the detector, and whether the result is worthless."""
    peaks, typical = detector.resolved(), f"about {np.median(detector.counts):.0f} counts"
    remedy = "Check its signal and its stray light, or detect for longer, and run calibrate."
    if detector.reads_noise():
        return f"cannot tell bright from dark: its peaks merge, at {typical}. {remedy}", True
    if peaks:
        wrong = detector.share_cut(peaks, peaks.cuts)
        words = f"misreads about {wrong:.0%} of the shots at the best thresholds, and the result "
        blurred = wrong > _BLURRED and not record.confusion.size
        return (f"{words}holds that error. {remedy}", False) if blurred else None
    if not detector.one_sided or len(detector.counts) < _MANY_SHOTS:
        return None
    certain = record.kind in _MAY_BE_CERTAIN
    if detector.sizes[0] > detector.sizes[-1] and not (certain and detector.sizes[1:].any()):
        words = f"never read a bright ion ({typical} a shot), so it may have been blind."
        return f"{words} Check that it sees the ions, and run calibrate.", True
    words = f"never read a dark ion ({typical} a shot). Either stray light floods it, or no pulse "
    return None if certain else (f"{words}reached the ion. Check both, and run calibrate.", True)


def _listed(values: Iterable[float], between: str = ", ") -> str:
    return between.join(f"{value:.0f}" for value in np.floor(np.array(values) + 1e-9))

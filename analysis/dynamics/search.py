"""The priors and the starting points of the one fit behind decay, Ramsey and DCRT."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from analysis.dynamics.fitting import Fit, Parameter, at_start, fit_counts
from analysis.dynamics.frequency import Ringing, find_ringing, surprise
from analysis.dynamics.model import RESTING, probabilities
from analysis.dynamics.rivals import RIVAL_COST, Contest
from analysis.dynamics.rows import BELL, DECAY, POOLED, POPULATIONS, RAMSEY, Rows

Parameters = dict[str, Parameter]

SHAPE_RANGE = {"low": -20.0, "high": 4.0}
#: Two ions' pulses are trusted for this many coherence times.
_TRUSTED = 10
#: A gain in χ² that makes a richer model a rival, though it is not believed.
_HINT = 4.0
#: The gain in χ² by a fringe that is no noise.
_CLEAR = 25.0


class Search:
    """Fits `rows`. The `known` parameters replace those that the fit would start from."""

    def __init__(self, rows: Rows, known: Mapping[str, Parameter]) -> None:
        self._known = dict(known)
        self._fringe = fringe = rows.only(RAMSEY if rows.has(RAMSEY) else BELL)
        self._peaks: list[Ringing] = []
        #: Whether the rows show the sense of rotation. Phases all alike or opposite do not.
        self.signed = False
        if len(np.unique(fringe.waits)) > 1:
            self.signed = not np.allclose((fringe.patterns / fringe.patterns[0]).imag, 0, atol=5e-3)
            if not (self.signed or fringe.has(BELL)):
                fringe = replace(fringe, patterns=fringe.patterns / fringe.patterns[0])
                rows = fringe if rows.ions == 1 else rows
            early = _before_decay(fringe) if fringe.has(BELL) else fringe
            patterns = early.patterns if self.signed else early.patterns.real
            self._peaks = find_ringing(early.waits, early.signal, patterns, early.shots)
        if self._peaks and rows.ions == 2:
            rows = rows.trusting_gates_until(_TRUSTED / self._peaks[0].rate)
        self.rows = rows
        span = rows.only(RAMSEY, BELL).waits.max(initial=0) or rows.waits.max()
        self.model = partial(probabilities, span=span)
        self._model = partial(self.model, rows=rows)

    def fit(self) -> Contest:
        parameters = RESTING | _apparatus(self.rows) | self._known
        if self._peaks:
            parameters |= self._coherence(self._peaks[0])
        decays = self._decays(parameters) if self.rows.has(DECAY, BELL, POOLED) else [{}]
        parameters |= decays[0]
        if not self._peaks:
            contest = Contest(self._fit(parameters))
        elif self.signed:
            contest = self._turning(parameters, self._peaks)
        else:
            contest = self._still_or_turning(parameters)
        for decay in decays[1:]:
            contest = _challenged(contest, contest.best.refit(**decay), 0)
        if self.rows.has(POOLED):
            # Late flips come from the equilibrium or from the gate, and each has its own T1.
            best, declared = contest.best, contest.best.parameters
            warm = replace(declared["warming"], start=0.3 * best["decay"])
            cold = replace(declared["equilibrium"], start=declared["equilibrium"].centre)
            other = best.refit(warming=warm, equilibrium=cold)
            # Only the details of the gate's model tell the two apart, so a small lead is none.
            contest = _challenged(contest, other, 0)
            if best.cost <= other.cost < best.cost + RIVAL_COST:
                contest = contest.against((other, 0))
        if self.rows.ions == 2 and self.rows.has(RAMSEY) and self._peaks:
            contest = self._with_gradient(contest, parameters)
        return contest

    def _fit(self, parameters: Parameters) -> Fit:
        return fit_counts(self._model, parameters, self.rows.counts)

    def _turning(self, parameters: Parameters, peaks: list[Ringing]) -> Contest:
        top = peaks[0]
        near = [p for p in peaks[1:] if abs(p.frequency - top.frequency) > top.rate]
        likely = [top, *(p for p in near if p.score > 0.7 * top.score - 2 * RIVAL_COST)]
        fits = [self._fit(parameters | self._coherence(peak)) for peak in likely]
        return Contest.among(fits, self._one_ion(top)[0])

    def _still_or_turning(self, parameters: Parameters) -> Contest:
        """With no sense of rotation, a small detuning looks like a steep decay.

        It is believed only if it beats the fit without it. Until then it is a rival.
        """
        *peaks, zero = self._peaks
        resting = {"frequency": Parameter.fixed(0)}
        still = self._fit(parameters | self._coherence(zero) | resting)
        speed, slow = still["speed"], min(still["shape"], 1)
        peaks = [peak for peak in peaks if peak.frequency > peak.rate / 2]
        fits = [self._fit(parameters | self._coherence(peak)) for peak in peaks]
        plain, hidden = [], []
        if slow > 0:
            # The detuning that would bend an exponential as much.
            bent = Parameter(speed * math.sqrt(2 * slow), speed, low=0)
            slower = replace(still.parameters["speed"], start=speed * max(1 - slow, 0.3))
            shape = replace(still.parameters["shape"], low=0, high=0)
            plain = [still.refit(frequency=bent, speed=slower, shape=shape)]
        if still["shape"] > 2 * still.estimate("shape").error:
            # A steep decay hides a fringe whose first zero comes after it has faded.
            hidden = [still.refit(frequency=Parameter.fixed(k * speed)) for k in (0.6, 1)]
            free = Parameter(speed, speed, low=0)
            fits.append(hidden[-1].refit(frequency=free, **self._phases(zero, turning=True)))
        width = self._one_ion(self._peaks[0])[0]

        def against(contest: Contest, over: Fit, others: list[Fit], more: float = 0) -> Contest:
            lucks = surprise(np.array([fit["frequency"] for fit in (over, *others)]), width)
            excess = np.array([fit.cost for fit in others]) - over.cost + lucks[1:] - lucks[0]
            return contest.against(*zip(others, excess + more, strict=True))

        if fits:
            turning = Contest.among(fits, width)
            best = turning.best
            if still.cost - best.cost - surprise(best["frequency"], width) > RIVAL_COST:
                return against(_exponential_unless_hinted(turning), best, plain)
            hidden += [best] * (best.cost < still.cost - 1)
        contest = against(_exponential_unless_hinted(Contest(still)), still, plain)
        return against(contest, still, hidden, _HINT)

    def _with_gradient(self, contest: Contest, parameters: Parameters) -> Contest:
        """Two ions at different frequencies beat in their mean, which looks like a short T2."""
        fringe, best = self._fringe, contest.best
        parity = 1 - 2 * fringe.counts[:, 1] / fringe.shots
        beat = find_ringing(fringe.waits, parity, np.ones(len(parity)), fringe.shots)[0]
        speed, alike = best["speed"], {"slow_excess": Parameter.fixed(0)}
        gradient = alike | {"gradient": Parameter(max(beat.frequency, speed / 2), speed, low=0)}
        fits = [best.refit(**gradient)]
        if beat.frequency > max(beat.rate, speed) and beat.score > _CLEAR:
            top = self._peaks[0]
            for shift in (-beat.frequency / 2, 0, beat.frequency / 2):
                centre = replace(top, frequency=top.frequency + shift)
                fits.append(self._fit(parameters | self._coherence(centre) | gradient))
        fit = min(fits, key=lambda fit: fit.cost)
        found = fit.estimate("gradient")
        return _challenged(contest, fit, _HINT) if found.value > 4 * found.error else contest

    def _one_ion(self, peak: Ringing) -> tuple[float, float]:
        """The speed and the frequency that a peak of the fringe stands for."""
        if self.rows.has(RAMSEY):
            return peak.rate, peak.frequency
        correlation = self._known["correlation"].start
        return peak.rate / (2 + 2 * correlation), peak.frequency / 2

    def _coherence(self, peak: Ringing) -> Parameters:
        speed, frequency = self._one_ion(peak)
        found = {
            "speed": Parameter(speed, speed, low=speed * 1e-6),
            "shape": Parameter(0.1, width=0.8, centre=0.3, **SHAPE_RANGE),
            "frequency": Parameter(frequency, speed, low=-math.inf if self.signed else 0),
        }
        found |= self._phases(peak, turning=self.signed or frequency > 0)
        return found | {name: p for name, p in self._known.items() if name in found}

    def _phases(self, peak: Ringing, turning: bool) -> Parameters:
        """Those at zero wait. A fringe that does not turn cannot tell one from its contrast."""
        start = float(np.angle(peak.amplitude))
        found = {}
        if self.rows.has(RAMSEY):
            # Which outcome is which does not matter, so a fringe may start at either end.
            centre = start if self.signed else round(start / math.pi) * math.pi
            width = math.pi if self.signed else _phase_bound(self._fringe, peak.frequency)
            phase = Parameter(start, width=width, centre=centre)
            found["phase"] = phase if turning else Parameter.fixed(centre)
        if self.rows.has(BELL) and turning:
            frequency = 2 * self._one_ion(peak)[1]
            width = _phase_bound(self.rows.only(BELL), frequency)
            found["bell_phase"] = Parameter(0 if self.rows.has(RAMSEY) else start, width=width)
        return found

    def _decays(self, parameters: Parameters) -> list[Parameters]:
        """Up to two starts for T1. A Bell state's flips rise and fall again, so few waits leave
        two."""
        waits, equilibrium = self.rows.waits, parameters["equilibrium"]
        clear = self._peaks and self._peaks[0].score > _CLEAR
        most = 5 * self._peaks[0].rate if clear else math.inf  # no coherence outlasts 2 T1
        rates = np.geomspace(0.003 / waits.max(), min(3 / waits[waits > 0].min(), most), 60)
        floors = abs(equilibrium.centre - np.array([0, 0.3, 0.6]))
        floors = np.clip(floors, equilibrium.low, equilibrium.high)
        grids = np.meshgrid(rates, floors, [0.01, 0.1], indexing="ij")
        decay, floor, error = (grid.ravel() for grid in grids)
        start = at_start(self._model, parameters, self.rows.counts)
        costs = start.deviances(decay=decay, equilibrium=floor, missed=error, flips=error)
        costs = costs.reshape(len(rates), -1)
        least = np.pad(costs.min(axis=1), 1, constant_values=np.inf)
        dips = np.flatnonzero((least[1:-1] < least[:-2]) & (least[1:-1] <= least[2:]))
        starts = []
        for dip in sorted(dips, key=lambda dip: least[dip + 1])[: 1 if self.rows.has(DECAY) else 2]:
            scale = max(rates[dip], 1 / waits.max())
            floor_start = floor[costs[dip].argmin()]
            found = {
                "decay": Parameter(rates[dip], scale, low=0, high=most),
                "equilibrium": replace(equilibrium, start=floor_start),
            }
            if self.rows.has(BELL, POOLED):
                # A last gate that leaves its loop open flips more ions as they heat up.
                width = scale * (3 if self.rows.has(DECAY) else 0.3)
                found["warming"] = Parameter(0, scale, width, low=0)
            starts.append(found)
        return starts


def _before_decay(bell: Rows) -> Rows:
    """The rows until many ions have decayed. Later, a failing gate can pass for coherence."""
    flipped = bell.counts[:, 1] / bell.shots
    risen = flipped > flipped[bell.waits.argmin()] + 0.1 + 1 / np.sqrt(bell.shots)
    end = max(bell.waits[risen].min(initial=math.inf), np.unique(bell.waits)[:3][-1])
    return bell.select(bell.waits <= end)


def _exponential_unless_hinted(contest: Contest) -> Contest:
    """One phase can hardly tell the decay's shape from the fringe's level and frequency, so a free
    shape would blur T2. It stays a rival."""
    plain = contest.best.holding(shape=0)
    if plain.cost > contest.best.cost + _HINT:
        return contest
    return replace(contest, best=plain).against((contest.best, 1.0))


def _challenged(contest: Contest, fit: Fit, margin: float) -> Contest:
    """With one more fit, which wins if it is better by `margin`."""
    excess = fit.cost - contest.best.cost
    if excess > -margin:
        return contest.against((fit, excess))
    losers = ((contest.best, 0.0), *contest.rivals)
    return Contest(fit, (), contest.aliases).against(*((f, cost - excess) for f, cost in losers))


def _phase_bound(rows: Rows, frequency: float = 0.0) -> float:
    """A phase at zero wait costs signal there, so that signal limits it."""
    first = rows.select(rows.waits == rows.waits.min())
    signal = abs(first.signal) @ first.shots / (first.shots.sum() + 2)
    return math.hypot(0.5 * math.acos(signal), frequency * first.waits[0])


def _apparatus(rows: Rows) -> Parameters:
    """Errors of preparation and measurement. Their wide priors only keep the fit in hand where
    the rows do not fix a term."""
    small = Parameter(0.01, width=0.2, low=0)
    contrast = Parameter(0.95, width=0.3, centre=1, low=0, high=1)
    found = {}
    if rows.has(DECAY, POPULATIONS, BELL):
        found["false"] = Parameter(0.002, width=0.05, low=0)
        # Bell counts are the same for a and 1 − a.
        high = 1 if rows.has(DECAY, POPULATIONS) else 0.5
        found["equilibrium"] = Parameter(0, width=0.3, low=0, high=high)
    if rows.has(DECAY):
        found["missed"] = small
    if rows.has(RAMSEY):
        found |= {"contrast": contrast, "offset": Parameter.near(0, 0.12)}
        found["slope"] = Parameter.near(0, 0.03 * rows.ions**2)
    if rows.ions == 2:
        found |= dict.fromkeys(("uneven_dark", "uneven_bright"), Parameter.near(0, 0.01))
        found |= {"lost": replace(small, width=0.1), "flips": small, "bell_contrast": contrast}
        found |= {"late_share": Parameter.near(0.5, 0.3), "tilt_slope": Parameter.near(0, 0.3)}
        # Wrong angles of the two MS gates cost signal too.
        angle = _phase_bound(rows.only(BELL)) if rows.has(BELL) else 1.0
        found["imbalance"] = Parameter.near(0, 0.3 if rows.has(POPULATIONS) else 0.3 * angle)
        found["tilt"] = Parameter.near(0, angle)
    if rows.ions == 2 and rows.has(RAMSEY):
        found |= {"pair": Parameter.near(0, 0.05), "stray": Parameter(0, width=0.01, low=0)}
        found["jointly"] = Parameter(0, width=0.02, low=0)
    return found

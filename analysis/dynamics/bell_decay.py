"""The exact outcome probabilities of a decaying Bell state, and their fit.

With p = exp(−t/T1), an ion that starts in |0> or |1> is in |0> with the probability
a0 + (1 − a0) p or a0 (1 − p). The populations follow, and with them Eq. (7) of the paper. The
coherence between |00> and |11> fades with `rate` and `spread`, and turns at twice the laser
detuning.
"""

import math
from dataclasses import replace

import numpy as np

from analysis.dynamics.fitting import Fit, Parameter, Values, fit_counts
from analysis.dynamics.frequency import RIVAL_COST, Ringing, find_ringing, rank_fits
from analysis.dynamics.shapes import SWING_COST, fading, inverse_time, resolved

#: The outcomes, in this order. How Ψ splits into Ψ+ and Ψ− says nothing about T1 or T2.
PHI_PLUS, PHI_MINUS, PSI = range(3)
#: The time for which a detuning may act during the gates, as a prior on the phase.
_GATE_TIME = 200e-6
#: Errors of preparation and measurement. The priors are wide for an apparatus with a 99% Bell
#: state; they only keep the fit in hand where the waits do not fix a term.
_APPARATUS = {
    "contrast": Parameter(0.95, width=0.3, centre=1, low=0, high=1),
    # The population of |00> less ½: an error in the angle of the first MS gate.
    "imbalance": Parameter.near(0, 0.04),
    # The chance of Ψ at zero wait, and the share of it that arises in the measurement.
    "flips": Parameter(0.01, width=0.2, low=0),
    "late_share": Parameter.near(0.5, 0.3),
    # A dark ion that decays this early in the detection is read as bright.
    "reading_time": Parameter(1.5e-3, 1e-3, width=1e-3, centre=1.5e-3),
    # An ion in the other S level, which stays bright whatever the gates do.
    "leak": Parameter.near(0, 0.01),
    # An error in the angle of the last MS gate reads P00 − P11 as coherence. The error grows
    # as the motion heats up during the wait.
    "tilt": Parameter.near(0, 0.1),
    "tilt_slope": Parameter.near(0, 0.5),
    "tilt_bend": Parameter.near(0, 0.5),
    # If that gate leaves its loop open, the heating also flips ions in it, at this rate in 1/s.
    "warming": Parameter.fixed(0),
}


class BellDecay:
    """The model of one scan. `bright` is the one of Φ± that leaves both ions bright.

    The rows that are `direct` were read with no Bell measurement. Their all-bright outcome is in
    the column `bright`, and one bright ion is under Ψ. `detection` is its length, if known.
    """

    def __init__(
        self,
        waits: np.ndarray,
        counts: np.ndarray,
        bright: int,
        direct: np.ndarray,
        detection: float | None,
    ) -> None:
        self._detection = detection
        self._rows, self._all_counts, self._bright = (waits, direct), counts, bright
        self._waits, self._counts = waits[~direct], counts[~direct]
        self._shots = self._counts.sum(axis=1)
        self._signal = (self._counts[:, PHI_PLUS] - self._counts[:, PHI_MINUS]) / self._shots

    def probabilities(
        self, v: Values, times: np.ndarray, direct: np.ndarray | bool = False
    ) -> np.ndarray:
        survival = np.exp(-v["decay"] * times)
        up = v["equilibrium"] * (1 - survival)
        stay = up + survival
        early, late = v["flips"] * (1 - v["late_share"]), v["flips"] * v["late_share"]
        upper, lower = (1 - early) * (0.5 + v["imbalance"]), (1 - early) * (0.5 - v["imbalance"])
        psi = 2 * upper * stay * (1 - stay) + 2 * lower * up * (1 - up)
        psi += early * (stay + up - 2 * stay * up)
        inversion = 2 * (upper * stay + lower * up) + early * (stay + up) - 1

        age = times / self._waits.max()
        tilt = v["tilt"] + age * (v["tilt_slope"] + age * v["tilt_bend"])
        # `bend` is the square of a frequency too small to resolve, in which the model is smooth.
        turning = v["frequency"] + np.sqrt(np.maximum(v["bend"], 0))
        coherence = fading(v, times) * np.cos(turning * times + v["phase"])
        signal = v["contrast"] * coherence + tilt * inversion
        mixing = late - np.expm1(-4 * v["warming"] * times) / 4
        psi = np.where(direct, psi, psi + mixing * (1 - 2 * psi))

        # Ψ leaves one ion dark, and one of Φ± leaves both.
        excess = np.where(direct, inversion, signal if self._bright == PHI_MINUS else -signal)
        dark = (1 - psi + excess) / 2
        stays = np.exp(-v["decay"] * v["reading_time"])
        kept = 1 - v["leak"]
        dark, psi = kept * dark * stays**2, kept * stays * (psi + 2 * dark * (1 - stays))
        bright = 1 - dark - psi
        plus, minus = (dark, bright) if self._bright == PHI_MINUS else (bright, dark)
        return np.stack([plus, minus, psi], axis=-1)

    def fit(self, equilibrium: Parameter) -> tuple[Fit, list[Fit]]:
        """The best fit and its rivals.

        Slow noise and a small detuning both steepen the decay, and `spread` stands for either. A
        detuning counts as a `frequency`, with a phase, only if the coherence swings through zero.
        """
        ones = np.ones(len(self._waits))
        *peaks, still = find_ringing(self._waits, self._signal, ones, self._shots)
        seen = peaks[0].score > 25
        decays = self._decay_starts(equilibrium.start, 3 * peaks[0].rate if seen else math.inf)
        parameters = _APPARATUS | {
            "rate": Parameter(still.rate, still.rate, low=0),
            "decay": decays[0],
            "equilibrium": equilibrium,
            "spread": Parameter(0, still.rate**2),
            "bend": Parameter.fixed(0),
            "frequency": Parameter.fixed(0),
            "phase": Parameter.fixed(0),
        }
        if self._detection:
            # A threshold lies about a third of the way up to a bright ion's count.
            parameters["reading_time"] = Parameter(
                0.62 * self._detection,
                self._detection,
                0.12 * self._detection,
                0.62 * self._detection,
            )
        slow = fit_counts(self._model, parameters, self._all_counts)
        starts = [peak for peak in peaks if peak.frequency > peak.rate]
        if resolved(slow, "spread"):
            rate = max(slow["rate"], slow.estimate(inverse_time).value / 5)
            starts.append(Ringing(math.sqrt(slow["spread"]), rate, slow["contrast"], 0))
        fits = [self._swinging(parameters | self._turning(start)) for start in starts]
        fits = [f for f in fits if resolved(f, "frequency") and f.cost < slow.cost - SWING_COST]
        if not (fits and resolved(slow, "spread")):
            fits.append(slow)
        best, _ = rank_fits(fits)
        return rank_fits([*fits, *(best.refit(decay=decay) for decay in decays[1:])])

    def _model(self, v: Values) -> np.ndarray:
        return self.probabilities(v, *self._rows)

    def _swinging(self, parameters: dict[str, Parameter]) -> Fit:
        """A fit with a frequency, and with slow noise too if the counts ask for both."""
        plain = fit_counts(self._model, parameters, self._all_counts)
        shaped = plain.refit(spread=Parameter(0, parameters["rate"].scale ** 2))
        return shaped if shaped.cost < plain.cost - RIVAL_COST else plain

    def _turning(self, start: Ringing) -> dict[str, Parameter]:
        # A phase offset costs contrast at zero wait, so that contrast limits it.
        offset = max(0.4 * math.acos(self._signal[self._waits.argmin()]), 0.05)
        width = math.hypot(offset, start.frequency * _GATE_TIME)
        return {
            "rate": Parameter(start.rate, start.rate, low=0),
            "contrast": replace(_APPARATUS["contrast"], start=min(abs(start.amplitude), 0.95)),
            "spread": Parameter.fixed(0),
            "frequency": Parameter(start.frequency, start.rate, low=0),
            "phase": Parameter(float(np.angle(start.amplitude)), width=width),
        }

    def _decay_starts(self, equilibrium: float, fastest: float) -> list[Parameter]:
        """Up to two values of 1/T1: P(Ψ) rises and falls again, so that a few waits leave two."""
        waits, flipped = self._waits, self._counts[:, PSI]
        slowest = 1e-3 / waits.max()
        rates = np.geomspace(slowest, max(min(fastest, 3 / waits[waits > 0].min()), slowest), 150)
        survival = np.exp(-rates[:, None] * waits)
        up = equilibrium * (1 - survival)
        psi = (up + survival) * (1 - up - survival) + up * (1 - up)
        flips = np.geomspace(1e-4, 0.4, 16)[:, None, None]
        psi = psi + flips * (1 - 2 * psi)
        costs = -2 * (np.log(psi) @ flipped + np.log1p(-psi) @ (self._shots - flipped)).max(axis=0)
        padded = np.pad(costs, 1, constant_values=np.inf)
        dips = np.flatnonzero((costs <= padded[:-2]) & (costs <= padded[2:]))
        dips = dips[np.argsort(costs[dips])[:2]]
        return [
            Parameter(rate, max(rate, 1 / waits.max()), low=0)
            for rate in rates[dips[costs[dips] < costs.min() + 4 * RIVAL_COST]]
        ]

"""Whether two ions see the same noise, from a Bell state's decay beside one ion's.

If one ion's coherence is exp(−S) after a wait t, the Bell state's is exp(−B) with
B = 2S + c (2S − t/T1). The correlation c of the two ions' noise is 1 if it is collective and 0 if
it is independent. That holds for Gaussian noise of any speed, so the two runs are compared at one
wait, whatever the shape of their decay.
"""

import numpy as np

from analysis.dynamics.fitting import Fit, Parameter, Quantity, Values
from analysis.dynamics.frequency import RIVAL_COST
from analysis.dynamics.shapes import inverse_time

CORRELATIONS = {"collective": 1.0, "independent": 0.0}


def compare(bell: Fit, single: Fit, notices: list[str]) -> tuple[str, Quantity | None]:
    """Which dephasing agrees with both fits within 3σ, and the correlation."""
    bell = _free_of_detuning(bell, single)
    # The waits at which both runs have a signal, in units of the Bell state's 1/e time.
    times = np.linspace(0.7, 2, 14) / bell.estimate(inverse_time).value

    def exponent(v: Values) -> np.ndarray:
        return v["rate"] * times + v["spread"] * times**2 / 2

    own, own_error = single.propagate(exponent)

    def implied(c: float) -> tuple[np.ndarray, np.ndarray]:
        """S as the Bell state gives it, less the measured one, with its error."""
        value, error = bell.propagate(
            lambda v: (exponent(v) + c * v["decay"] * times) / (2 + 2 * c)
        )
        return value - own, np.hypot(error, own_error)

    misses = {name: implied(c) for name, c in CORRELATIONS.items()}
    best = int((misses["collective"][1] / bell.propagate(exponent)[0]).argmin())
    agreeing = [name for name, (miss, error) in misses.items() if abs(miss[best]) < 3 * error[best]]
    if len(agreeing) == 2:
        notices.append(
            "These runs cannot tell collective from independent dephasing. Take more shots; "
            "if T2 is near 2 T1, there is no dephasing to tell."
        )
        return "undecided", None

    def correlation(s: float) -> Quantity:
        return bell.estimate(
            lambda v: (exponent(v)[:, [best]] - 2 * s) / (2 * s - v["decay"] * times[best])
        )

    middle = correlation(own[best])
    slope = (correlation(own[best] + 1e-3 * own_error[best]).value - middle.value) * 1e3
    found = Quantity(middle.value, float(np.hypot(middle.error, slope)))
    if not agreeing:
        notices.append(
            f"Neither collective nor independent dephasing agrees with the Ramsey run: the noise "
            f"on the two ions has the correlation {found}. Take T2 from the Ramsey run."
        )
        return "neither", found
    return agreeing[0], found


def _free_of_detuning(bell: Fit, single: Fit) -> Fit:
    """The fit with its shape free, and one ion's detuning if the Bell state resolves none."""
    shaped = bell.refit(spread=Parameter(bell["spread"], bell.parameters["rate"].scale ** 2))
    found = single.estimate("frequency")
    if bell["frequency"] or abs(found.value) < 3 * found.error:
        return shaped
    turning = shaped.refit(frequency=Parameter.fixed(2 * abs(found.value)))
    spread = turning.estimate("spread")
    moved = turning.cost > shaped.cost + RIVAL_COST or spread.value < -3 * spread.error
    return shaped if moved else turning

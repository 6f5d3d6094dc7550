"""The outcome probabilities of one or two waiting ions, for every kind of `Rows`.

A state is followed through the mean z of σz, with dark as +1, and the parity zz of two ions. With
p = exp(−t/T1), each ion keeps p of its z and relaxes towards the equilibrium; for Φ+ that gives
Eq. (7) of the paper. One ion's coherence is exp(−S). If the noise on two ions has the correlation
c, the coherence of |00> with |11> is exp(−2S − K), and that of |01> with |10> is exp(−2S + K),
where K = c (2S − t/T1). That holds for Gaussian noise of any speed.
"""

import numpy as np
from scipy.special import xlogy

from analysis.dynamics.fitting import Parameter, Values
from analysis.dynamics.rows import BELL, DECAY, GROUND, POOLED, POPULATIONS, RAMSEY, Rows

#: Every parameter, at the value that it keeps where no row depends on it.
RESTING = dict.fromkeys(
    (
        "decay",  # 1/T1
        "equilibrium",  # the population of |0> after a long wait
        "stretch",  # the power of t/T1 in the exponent, less 1; it only tests the model
        "speed",  # 1/T2
        "shape",  # see `exponent`
        "frequency",  # the detuning, in rad/s
        "correlation",  # that of the fast noise
        "slow_excess",  # how much more the slow noise is correlated
        "gradient",  # the difference of the two ions' frequencies, in rad/s
        "bell_decay",  # the relative amounts by which the Bell state's own 1/T1 and 1/T2 differ
        "bell_speed",
        *("missed", "stray", "jointly", "lost", "false", "uneven_dark", "uneven_bright"),
        *("contrast", "phase", "offset", "slope", "pair"),
        *("bell_contrast", "bell_phase", "imbalance", "flips", "late_share"),
        *("tilt", "tilt_slope", "warming"),
    ),
    Parameter.fixed(0),
)


def exponent(v: Values, x: np.ndarray) -> np.ndarray:
    """S at x = t/T2. It is 1 at x = 1, so T2 is the time to 1/e whatever the shape.

    From 0 to 1, `shape` mixes the x of fast noise with the x² of noise that is constant during a
    shot. Above 1 the decay is steeper still. Below 0 it has the slow tail of a spread of rates.
    """
    shape = v["shape"]
    spread = np.maximum(-2 * shape, 1e-12)
    tail = np.log1p(spread * x) / np.log1p(spread)
    beyond = np.maximum(shape - 1, 0)
    # The second term joins the two families with no kink, at which a fit would stall.
    steep = x ** (2 + beyond) + beyond * np.exp(-5 * beyond) * (x * x - x - xlogy(x * x, x))
    return np.where(shape < 0, tail, np.where(shape > 1, steep, x + shape * (x * x - x)))


def coherence(v: Values, times: np.ndarray) -> np.ndarray:
    """That of one ion."""
    return np.exp(-exponent(v, v["speed"] * times))


def probabilities(v: Values, rows: Rows, span: float) -> np.ndarray:
    """Shape (B, C, ions + 1). `span` is the wait by which the pulses have aged by their slopes."""
    kinds, times = rows.kinds, rows.waits
    entangled = np.isin(kinds, (POPULATIONS, BELL, POOLED))
    decayed = v["decay"] * (1 + v["bell_decay"] * entangled) * times
    z, zz = _populations(v, kinds, np.exp(-(decayed ** (1 + v["stretch"]))))
    if rows.has(RAMSEY, BELL):
        x = v["speed"] * (1 + v["bell_speed"] * entangled) * times
        single = exponent(v, x)
        shared = v["correlation"] * (2 * single - decayed)
        shared += 2 * v["slow_excess"] * np.clip(v["shape"], 0, 1) * np.minimum(x * x, single * 1e3)
        together, opposed = (np.exp(np.minimum(k - 2 * single, 1)) for k in (-shared, shared))
        turned, age = v["frequency"] * times, times / span

        # An imperfect last pulse lets in a little of the population, which decays.
        fringe = rows.patterns * np.exp(1j * (turned + v["phase"]))
        mean = v["contrast"] * np.exp(-single) * fringe.real * np.cos(v["gradient"] * times / 2)
        offset = v["offset"] + v["slope"] * age
        pairs = opposed * np.cos(v["gradient"] * times) + together * (fringe**2).real
        parity = v["contrast"] ** 2 * (1 + v["pair"]) * pairs / 2 + offset * (2 * mean + offset)

        bell = v["bell_contrast"] * together * np.cos(2 * turned + v["bell_phase"])
        bell = rows.patterns.real * (bell + (v["tilt"] + v["tilt_slope"] * age) * z)
        z = np.where(kinds == RAMSEY, mean + offset, np.where(kinds >= BELL, bell, z))
        zz = np.where(kinds == RAMSEY, parity, zz)
    # The mean over a thermal mode, whose phonons grow with the wait, levels off at 1/4.
    flipped = v["flips"] * v["late_share"] + v["warming"] * times / (1 + 4 * v["warming"] * times)
    zz = np.where(kinds >= BELL, zz * (1 - 2 * flipped), zz)
    return _read(v, np.where(kinds == POOLED, 0, z), zz, rows)


def _populations(v: Values, kinds: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An ion starts in the wrong state with the chance `missed`, or `stray` if it is to stay in
    |1>. `jointly` is the covariance of two such errors."""
    product = np.where(kinds == DECAY, 1 - 2 * v["missed"], 2 * v["stray"] - 1)
    alike = 1 - 2 * v["flips"] * (1 - v["late_share"])
    z = np.where(kinds <= GROUND, product, 2 * v["imbalance"])
    zz = np.where(kinds <= GROUND, product**2 + v["jointly"], alike)
    return _each_ion(z, zz, kept, (2 * v["equilibrium"] - 1) * (1 - kept))


def _read(v: Values, z: np.ndarray, zz: np.ndarray, rows: Rows) -> np.ndarray:
    """A dark ion is read as bright with the chance `lost`, and a bright one as dark with `false`.

    A PMT errs differently when one ion of two is bright.
    """
    z, zz = _each_ion(z, zz, 1 - v["lost"] - v["false"], v["false"] - v["lost"])
    if rows.ions == 1:
        return np.stack([1 + z, 1 - z], axis=-1) / 2
    one = (1 - zz) / 2
    dark = (1 + 2 * z + zz) / 4 + v["uneven_dark"] * one
    bright = (1 - 2 * z + zz) / 4 + v["uneven_bright"] * one
    pooled = rows.kinds == POOLED
    columns = [dark + pooled * bright, 1 - dark - bright, np.where(pooled, np.nan, bright)]
    return np.stack(columns, axis=-1)


def _each_ion(
    z: np.ndarray, zz: np.ndarray, kept: np.ndarray, added: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the parity after each ion's σz has, on its own, become kept · σz + added."""
    return kept * z + added, kept**2 * zz + 2 * kept * added * z + added**2

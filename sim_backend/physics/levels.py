"""The four levels of ⁴⁰Ca⁺ that the model keeps, their 729 nm lines and their jump rates."""

import math

import numpy as np

from sim_backend.profile import Profile

#: |0> = D5/2(-1/2), |1> = S1/2(-1/2), S1/2(+1/2), D5/2(-5/2)
D, S, HIDDEN, AUX = range(4)
BRIGHT = np.array([False, True, True, False])
#: (upper, lower) level of the qubit, hide and aux lines
LINES = ((D, S), (D, HIDDEN), (AUX, S))

BOHR_MAGNETON = 1.39962449e6  # Hz/G
G_S, G_D = 2.00225664, 1.2003340
ZEEMAN = np.array([-G_D / 2, -G_S / 2, G_S / 2, -5 * G_D / 2])
#: How far a change of the field moves each level, in units of the qubit line's shift.
SENSITIVITY = ZEEMAN / (ZEEMAN[D] - ZEEMAN[S])
LINE_SENSITIVITY = tuple(float(SENSITIVITY[upper] - SENSITIVITY[lower]) for upper, lower in LINES)
#: `leakage` is that of a π pulse of this length.
LEAKAGE_TIME = 5e-6


def line_offsets(profile: Profile) -> tuple[float, ...]:
    """Each line's frequency above the qubit line's, in Hz."""
    qubit = float(ZEEMAN[D] - ZEEMAN[S]) * BOHR_MAGNETON * profile.field_gauss
    return tuple(qubit * (sensitivity - 1) for sensitivity in LINE_SENSITIVITY)


def dephasing_rate(profile: Profile) -> float:
    """The part of 1/T2 that field noise causes."""
    return max(0.0, 1 / profile.t2 - 0.5 / profile.t1)


def laser_rate(profile: Profile) -> float:
    """What the laser's white frequency noise adds to 1/T2."""
    return math.pi * profile.laser_linewidth


def leak_rates(profile: Profile) -> np.ndarray:
    """rates[to, from] for each Ω² on the qubit line. Such light also stirs the two other lines."""
    rates = np.zeros((4, 4))
    for upper, lower in LINES[1:]:
        rates[upper, lower] = rates[lower, upper] = profile.leakage * LEAKAGE_TIME / math.pi**2
    return rates


def jump_rates(profile: Profile, pumping: bool, repump: bool) -> np.ndarray:
    """rates[to, from] in 1/s. A jump back to the same level still destroys its coherences."""
    rates = np.zeros((4, 4))
    down = (1 - profile.equilibrium_population) / profile.t1
    rates[S, D] = down * (1 - profile.decay_leak)
    rates[HIDDEN, D] = down * profile.decay_leak
    rates[D, S] = profile.equilibrium_population / profile.t1
    rates[S, AUX] = 1 / profile.t1
    if pumping:
        rates[S, HIDDEN] += profile.pumping_rate * (1 - profile.pumping_error)
        rates[HIDDEN, S] += profile.pumping_rate * profile.pumping_error
    if repump:
        # Through P3/2, by Clebsch-Gordan weights. D(-1/2) stands in for the D5/2 levels that
        # the model lacks, and the 866 nm laser returns D3/2 to either ground state.
        back, stray = profile.branching_d52, profile.branching_d32 / 2
        direct = 1 - back - 2 * stray
        from_d = [back, 0.6 * direct + stray, 0.4 * direct + stray, 0]
        from_aux = [back / 3, direct + stray, stray, 2 * back / 3]
        rates[:, D] += profile.repump_rate * np.array(from_d)
        rates[:, AUX] += profile.repump_rate * np.array(from_aux)
    return rates

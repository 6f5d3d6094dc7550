"""The calibration values that are true of a simulated trap on the standard bench.

They are for benchmarks and tests, to compare a calibration with. The sequencer never sees a trap's
profile.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import j1

from iontomo.apparatus.loading import standard_apparatus
from iontomo.calibration.names import dataset_key
from iontomo.calibration.values import Calibration
from sim_backend.physics.camera import ROI_SIZE
from sim_backend.physics.detectors import brightness
from sim_backend.physics.levels import line_offsets
from sim_backend.profile import Profile

#: Rabi frequencies at an RF amplitude of 1.
GLOBAL_RABI, ADDRESSED_RABI = 400e3, 1e6


def true_calibration(profile: Profile, ions: int) -> dict[str, Any]:
    """Every measured value but the confusion matrices, with the default choices for the others.

    Lines are those of ions in the dark, and thresholds suit the fluorescence at loading. The
    AOM has its `usual_heat`.
    """
    choices = Calibration.for_ions(ions)
    rf = {name: dds.rf.amplitude for name, dds in standard_apparatus().dds.items()}
    _, hide, aux = line_offsets(profile)
    eta = profile.lamb_dicke / math.sqrt(ions)
    debye_waller = math.exp(-(eta**2) * (profile.cooled_phonons + 0.5) * profile.higher_orders)
    each = np.array(profile.rabi_by_ion[:ions]) * (1 - profile.aom_warming * usual_heat(profile))
    beam = GLOBAL_RABI * profile.rabi_scale * each.mean() * debye_waller
    addressed = ADDRESSED_RABI * profile.stark_scale * each
    stark = _light_shift(profile, True, choices.stark_detuning)
    values = {
        "qubit_frequency": -profile.laser_detuning,
        "hide_splitting": hide,
        "aux_splitting": aux,
        "axial_frequency": profile.axial_frequency,
        "pulse_offset": profile.dead_time,
        "stark_pi_times": (0.5 / (stark * addressed**2)).tolist(),
        **_detectors(profile, choices),
    }
    transfer = addressed * rf["dds_addressed"] ** 2 * debye_waller
    strengths = profile.line_strengths(False), profile.line_strengths(True)
    for line, wide, narrow in zip(("", "hide_", "aux_"), *strengths, strict=True):
        values[f"{line}pi_time"] = float(0.5 / (wide * beam * rf["dds_tone_a"]))
        values[f"addressed_{line}pi_times"] = (0.5 / (narrow * transfer)).tolist()
    values["hide_light_shift"] = _hide_light_shift(profile, 0.5 / values["hide_pi_time"])
    if ions > 1:
        values |= _ms_gate(profile, choices, eta, float(beam * profile.ms_scale), debye_waller)
    return values


def usual_heat(profile: Profile) -> float:
    """The AOM's, as the gates of short shots begin. It comes from their sideband cooling."""
    shot, time = Calibration.for_ions(1), profile.aom_warming_time
    lit = shot.sideband_cooling_time
    period = shot.doppler_time + lit + shot.camera_time + shot.camera_readout_time
    return math.expm1(-lit / time) / math.expm1(-period / time)


def as_datasets(values: dict[str, Any], ions: int) -> dict[str, Any]:
    """A simulated trap's calibration, as if it had been set by hand."""
    return {dataset_key(name, ions, simulated=True): value for name, value in values.items()}


def _ms_gate(
    profile: Profile, choices: Calibration, eta: float, beam: float, debye_waller: float
) -> dict[str, float]:
    """One loop gives MS(π/2) when ηΩ is half its detuning."""
    loop = 1 / choices.ms_time
    beat = profile.axial_frequency + loop
    rabi = wanted = loop / (2 * eta)
    if profile.higher_orders:
        wanted /= math.sqrt(1 - loop / (2 * beat - loop))  # the far sidebands work against it
        for _ in range(5):
            rabi = wanted * (rabi / beat) / float(j1(2 * rabi / beat))
    shift = sum(
        (rabi / debye_waller * (1 + sign * profile.tone_imbalance)) ** 2
        * _light_shift(profile, False, sign * beat)
        for sign in (-1, 1)
    )
    return {
        "ms_amplitude": rabi / beam,
        "ms_phase": math.remainder(-profile.ms_phase, math.tau),
        "ms_light_shift": shift,
    }


def _light_shift(profile: Profile, addressed: bool, detuning: float) -> float:
    """Of the qubit line, over the square of the Rabi frequency. Each other line moves one level."""
    pairs = zip(profile.line_strengths(addressed)[1:], line_offsets(profile)[1:], strict=True)
    others = sum(strength**2 / (4 * (detuning - offset)) for strength, offset in pairs)
    return -1 / (2 * detuning) - profile.spectator_shifts * others


def _hide_light_shift(profile: Profile, rabi: float) -> float:
    """Through the qubit and aux lines, which both move |1>, under a tone on the hide line."""
    qubit, hide, aux = profile.line_strengths(False)
    _, tone, aux_offset = line_offsets(profile)
    others = qubit**2 / (4 * tone) + aux**2 / (4 * (tone - aux_offset))
    return -profile.spectator_shifts * (rabi / hide) ** 2 * others


def _detectors(profile: Profile, choices: Calibration) -> dict[str, Any]:
    ions, light = choices.ions, brightness(profile, 0.0)
    pmt = (
        profile.pmt_background + light * profile.pmt_rate * np.arange(ions + 1)
    ) * choices.pmt_time
    signal = light * profile.camera_rate * choices.camera_time
    neighbours = (np.arange(ions) > 0) + 1.0 * (np.arange(ions) < ions - 1)
    dark = profile.camera_background * choices.camera_time
    dark += signal * profile.camera_crosstalk * neighbours / 2
    offset = profile.camera_offset * ROI_SIZE**2
    return {
        "pmt_thresholds": [_crossing(low, high) for low, high in pairwise(pmt)],
        "camera_thresholds": [offset + _crossing(low, low + signal) for low in dark],
        "cooling_rate": light * profile.pmt_rate,
        "cooling_background": profile.pmt_background,
    }


def _crossing(low: float, high: float) -> int:
    """Where two Poisson distributions cross, with or without an electron multiplier's noise."""
    return math.floor((high - low) / math.log(high / max(low, 1e-3)))

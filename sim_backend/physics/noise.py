"""What changes within a shot and goes on into the next: correlated noise, the mains, an AOM's heat.

Each is one function of the trap's time. A shot asks for its mean over each segment of a program.
"""

import math
from typing import NamedTuple

import numpy as np

from sim_backend.physics.chance import Uniform, normal_stream
from sim_backend.physics.environment import QUIET, Environment, Susceptibility, Wander, draw
from sim_backend.profile import Profile

#: A block of steps in which the noise counts as constant lasts at most this share of its time.
BLOCK_SHARE = 1 / 8
#: The reach of Gaussian noise, in units of its rms.
TAILS = 5.0


class Timing(NamedTuple):
    """What a program's segments make of the noise, whenever the program starts."""

    span: tuple[float, float]  #: when the first segment starts and the last ends
    bridges: tuple[np.ndarray, ...]  #: of the field and of the power; see `_bridge`
    mains: np.ndarray  #: [segment, harmonic]: the mean of exp(iωt), times the amplitude
    heat: np.ndarray  #: [own or inherited, segment]: the mean, for a heat of 1 at the start
    last_heat: float  #: its own, as the program ends


class Exposure(NamedTuple):
    """What each shot needs to know of its program."""

    susceptibility: Susceptibility
    timing: Timing | None = None  #: None on a trap whose noise has no memory
    #: [field or power, segment]: the shares of the shot's one value. None if it goes alone.
    shares: np.ndarray | None = None
    #: Whether drift of the laser can stand in for the field, and that of the global beam for power.
    stand_ins: tuple[bool, bool] = (False, False)

    @property
    def alone(self) -> bool:
        return self.timing is not None and self.shares is None


def spread(profile: Profile, seconds: float = math.inf) -> Wander:
    """About how much the field and the power change in so many seconds."""
    mains = sum(
        abs(size) * min(math.tau * order * profile.mains_frequency * seconds, 1) / math.sqrt(2)
        for order, size in profile.mains_harmonics
    )
    return Wander(
        math.hypot(profile.field_noise * min(seconds / profile.field_noise_time, 1) ** 0.5, mains),
        math.hypot(
            profile.amplitude_noise * min(seconds / profile.amplitude_noise_time, 1) ** 0.5,
            profile.aom_warming * min(seconds / profile.aom_warming_time, 1),
        ),
    )


def reach(profile: Profile) -> Wander:
    """How far the field and the power go, with the noise that is new in each shot."""
    mains = sum(abs(size) for _, size in profile.mains_harmonics)
    return Wander(
        TAILS * math.hypot(profile.static_noise, profile.field_noise) + 1.2 * mains,
        TAILS * math.hypot(profile.rabi_noise, profile.amplitude_noise)
        + 1.2 * abs(profile.aom_warming),
    )


def without_memory(profile: Profile, heat: float, mains_at: float | None) -> dict[str, str]:
    """Overrides that give a short program the same mean, by noise that is new in each shot.

    The AOM's heat is then `heat`. The program comes `mains_at` seconds after the mains' edge, or
    at any phase.
    """
    if not any(spread(profile)):
        return {}
    orders, sizes = np.reshape(profile.mains_harmonics, (-1, 2)).T
    hum, shift = sizes / math.sqrt(2), 0.0
    if mains_at is not None:
        angles = math.tau * orders * profile.mains_frequency * mains_at + profile.mains_phase
        hum, shift = 0 * hum, float(sizes @ np.sin(angles))
    values = {
        "static_noise": math.hypot(profile.static_noise, profile.field_noise, *hum),
        "rabi_noise": math.hypot(profile.rabi_noise, profile.amplitude_noise),
        "laser_detuning": profile.laser_detuning - shift,
        "rabi_scale": profile.rabi_scale * (1 - profile.aom_warming * heat),
        "stark_scale": profile.stark_scale * (1 - profile.aom_warming * heat),
        **dict.fromkeys(("field_noise", "amplitude_noise", "aom_warming"), 0.0),
        **dict.fromkeys(("mains_field", "mains_field3", "mains_field5"), 0.0),
    }
    return {key: repr(value) for key, value in values.items()}


def longest_block(profile: Profile) -> float:
    times = [
        (profile.field_noise, profile.field_noise_time),
        (profile.amplitude_noise, profile.amplitude_noise_time),
        (profile.aom_warming, profile.aom_warming_time),
        *((1, 0.25 / (order * profile.mains_frequency)) for order, _ in profile.mains_harmonics),
    ]
    return BLOCK_SHARE * min(time for size, time in times if size)


def timing(profile: Profile, seconds: np.ndarray, lit: np.ndarray, cuts: np.ndarray) -> Timing:
    """For steps that last `seconds`, with 729 nm light or none. Segments begin at steps `cuts`."""
    cuts, time = np.append(cuts, len(seconds)), profile.aom_warming_time
    edges = np.append(0, seconds.cumsum())[cuts]
    lengths = np.diff(edges)
    heats = [0.0]
    for load, share in zip(lit.tolist(), (-np.expm1(-seconds / time)).tolist(), strict=True):
        heats.append(heats[-1] + (load - heats[-1]) * share)
    # The integral of dθ/dt = (load - θ) / time.
    own = np.diff((np.append(0, (lit * seconds).cumsum()) - time * np.array(heats))[cuts])
    inherited = -time * np.exp(-edges[:-1] / time) * np.expm1(-lengths / time)
    orders, sizes = np.reshape(profile.mains_harmonics, (-1, 2)).T
    frequencies = orders * profile.mains_frequency
    mains = np.exp(1j * math.tau * np.outer(edges[:-1] + lengths / 2, frequencies))
    return Timing(
        (edges[0], edges[-1]),
        (
            _bridge(lengths / profile.field_noise_time),
            _bridge(lengths / profile.amplitude_noise_time),
        ),
        mains * np.sinc(np.outer(lengths, frequencies)) * sizes,
        np.array([own, inherited]) / lengths,
        heats[-1],
    )


def _bridge(u: np.ndarray) -> np.ndarray:
    """For an Ornstein-Uhlenbeck process of variance 1, over segments of `u` correlation times.

    The end is a x + b n, for the start x and a normal n. The mean is c (x + end) + d n'.
    """
    half = np.tanh(u / 2)
    scatter = np.sqrt(np.where(u < 1e-3, u / 6, 2 * abs(u - 2 * half) / u**2))
    return np.array([np.exp(-u), np.sqrt(-np.expm1(-2 * u)), half / u, scatter])


class Noise:
    """What each shot draws. Programs must come in the order of time."""

    def __init__(self, profile: Profile, seed: int, uniform: Uniform) -> None:
        self._profile, self._uniform, self._reach = profile, uniform, reach(profile)
        self.present = bool(any(self._reach) or profile.detuning_drift or profile.rabi_drift)
        self._normal = normal_stream(seed, "noise")
        self._sizes = profile.field_noise, profile.amplitude_noise
        self._times = profile.field_noise_time, profile.amplitude_noise_time
        self._orders = np.array([order for order, _ in profile.mains_harmonics])
        self._values, self._values_mu = [0.0, 0.0], -math.inf
        self._heat, self._heat_mu = 0.0, -math.inf

    def draw(
        self, exposure: Exposure, start_mu: int, duration_mu: int, age_mu: int
    ) -> tuple[Environment, Wander | None]:
        """What a shot shares with others, and its own noise. `age_mu` counts from loading."""
        profile, (wanted, timing, shares, stand_ins) = self._profile, exposure
        drifts = [profile.detuning_drift * (age_mu * 1e-9), profile.rabi_drift * (age_mu * 1e-9)]
        if timing is None:
            return draw(wanted, drifts, wanted.drawn, self._uniform), None
        rate = 1e-9 / profile.aom_warming_time
        heat = self._heat * math.exp((self._heat_mu - start_mu) * rate)
        self._heat = heat * math.exp(-duration_mu * rate) + timing.last_heat
        self._heat_mu = start_mu + duration_mu
        if not len(timing.mains):
            return QUIET, None
        field, power = self._during(timing, start_mu, heat)
        # Where it can, drift joins the noise, and needs no fine grid.
        joined = [0.0, 0.0]
        for which, (sign, rule) in enumerate(((-1, wanted.field), (1, wanted.power))):
            if stand_ins[which] and (self._reach[which] if shares is None else rule.tile):
                joined[which], drifts[which] = sign * drifts[which], 0.0
        if shares is not None:
            means = float(shares[0] @ field) + joined[0], float(shares[1] @ power) + joined[1]
            return draw(wanted, drifts, wanted.drawn, self._uniform), Wander(*means)
        own = draw(wanted, drifts, (profile.static_noise, profile.rabi_noise), self._uniform)
        # A chain's series serves all shots whose drift is near the same centre.
        centres = [
            drift and far / 4 * round(4 * drift / far)
            for drift, far in zip(joined, self._reach, strict=False)
        ]
        return Environment(own.laser, own.rabi, centres[0], 1 + centres[1]), Wander(
            field + (own.field + joined[0] - centres[0]),
            power + (own.power - 1 + joined[1] - centres[1]),
            math.tau * self._uniform() * profile.random_addressed_phase,
        )

    def _during(self, timing: Timing, start_mu: int, heat: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean field and power in each segment of a program that inherits `heat`."""
        profile = self._profile
        gap = max((start_mu - self._values_mu) * 1e-9 + timing.span[0], 0.0)
        self._values_mu = start_mu + timing.span[1] * 1e9
        field, power = (self._means(i, gap, timing.bridges[i]) for i in range(2))
        if len(self._orders):
            turns = start_mu % profile.mains_period_mu / profile.mains_period_mu
            angles = math.tau * turns * self._orders + profile.mains_phase
            field = field + (timing.mains @ np.exp(1j * angles)).imag
        return field, power - profile.aom_warming * (timing.heat[0] + heat * timing.heat[1])

    def _means(self, which: int, gap: float, bridge: np.ndarray) -> np.ndarray:
        kept, kick, ends, scatter = bridge
        if not self._sizes[which]:
            return np.zeros(len(kept))
        normal, left = self._normal(2 * len(kept) + 1), math.exp(-gap / self._times[which])
        value = left * self._values[which] + math.sqrt(1 - left**2) * float(normal[0])
        values = [value]
        for share, new in zip(kept.tolist(), (kick * normal[1::2]).tolist(), strict=True):
            values.append(value := share * value + new)
        self._values[which], path = value, np.array(values)
        return self._sizes[which] * (ends * (path[:-1] + path[1:]) + scatter * normal[2::2])

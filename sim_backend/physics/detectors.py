"""The PMT and the camera: light in, counts and frames out."""

import math
from bisect import insort
from collections import deque
from operator import attrgetter

from scipy.special import gammaincinv

from sim_backend.physics.camera import Frame
from sim_backend.physics.chance import Uniform, poisson, uniform_stream
from sim_backend.profile import Profile

#: Drifting fluorescence moves in steps of this share, so that shots share their Poisson tables.
BRIGHTNESS_STEP = 1 / 512
#: A false frame that comes "just after" another, or after an exposure's start, does within this.
PROMPT_MU = 100_000


def brightness(profile: Profile, seconds: float) -> float:
    """The factor on the ions' fluorescence, so long after loading."""
    if not profile.fluorescence_drift:
        return 1.0
    angle = math.tau * seconds / profile.fluorescence_period + profile.fluorescence_phase
    change = profile.fluorescence_drift * math.sin(angle)
    return 1 + BRIGHTNESS_STEP * round(change / BRIGHTNESS_STEP)


class Detectors:
    """`light` is each ion's fluorescence within a gate, in ns at its usual brightness."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self.pmt_counts: deque[tuple[int, int]] = deque()
        self.frames: deque[Frame] = deque()
        #: Where the false frame of this exposure falls, from 0 to 4. See `_false_frame`.
        self._false: float | None = None

    def restart(self, seed: int, uniform: Uniform) -> None:
        self._seed = int(seed) % 2**64
        self._uniform = uniform
        self._faults = uniform_stream(seed, "faults")
        self._false_frames = uniform_stream(seed, "false frames")
        self._frames_taken = 0

    def count(self, now_mu: int, length_mu: int, light: list[float]) -> None:
        profile = self._profile
        mean = (profile.pmt_rate * sum(light) + profile.pmt_background * length_mu) * 1e-9
        self.pmt_counts.append((now_mu, self._photons(mean, self._uniform)))

    def begin_exposure(self, now_mu: int, ions: int) -> None:
        chance, self._false = self._profile.false_frames, None
        if chance and self._false_frames() < chance:
            self._false = 4 * self._false_frames()
            if self._false < 1:
                arrival = now_mu + 1 + round(self._false * PROMPT_MU)
                self._send(self._frame(arrival, 0, [0.0] * ions, self._false_frames))

    def end_exposure(self, now_mu: int, length_mu: int, light: list[float]) -> None:
        profile = self._profile
        arrival = now_mu + round(profile.camera_latency * 1e9)
        self._frames_taken += 1
        frame = self._frame(arrival, length_mu, light, self._uniform)
        if not (profile.frame_loss and self._faults() < profile.frame_loss):
            self._send(frame)
        if self._false is not None and self._false >= 1:
            self._false_frame(self._false, now_mu, arrival, length_mu, len(light))

    def _false_frame(self, place: float, now: int, arrival: int, length: int, ions: int) -> None:
        """A dark one before the true frame or just after it, or a bright one in the next cooling.

        It comes within an exposure's length of the true frame, and so before the next one.
        """
        window, share = divmod(place, 1)
        if window == 1:
            time = now + math.ceil(share * (arrival - now))
        else:
            time = arrival + math.ceil(share * (min(PROMPT_MU, length) if window == 2 else length))
        light = [float(length * (window == 3))] * ions
        self._send(self._frame(time, length, light, self._false_frames))

    def _send(self, frame: Frame) -> None:
        if self.frames and frame.time_mu < self.frames[-1].time_mu:
            insort(self.frames, frame, key=attrgetter("time_mu"))
        else:
            self.frames.append(frame)

    def _frame(self, arrival: int, length_mu: int, light: list[float], uniform: Uniform) -> Frame:
        profile = self._profile
        background = profile.camera_background * length_mu * 1e-9
        rate, stray = profile.camera_rate * 1e-9, profile.camera_crosstalk
        padded = [0.0, *light, 0.0]
        means = [
            background + rate * (own + stray * (padded[ion] + padded[ion + 2]))
            for ion, own in enumerate(light)
        ]
        counts = [self._photons(mean, uniform) for mean in means]
        excess = profile.camera_excess_noise - 1
        if excess and profile.photon_noise:
            # An electron multiplier gives each photon a gain with a gamma distribution.
            counts = [n and round(excess * gammaincinv(n / excess, uniform())) for n in counts]
        seed = (self._seed, 1 + self._frames_taken) if profile.photon_noise else None
        return Frame(arrival, counts, means, background, seed, profile.camera_offset)

    def _photons(self, mean: float, uniform: Uniform) -> int:
        return poisson(mean, uniform()) if self._profile.photon_noise else round(mean)

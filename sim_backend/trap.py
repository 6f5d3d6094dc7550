"""The simulated trap: timeline events in, photon counts out. docs/simulator.md has the model."""

import math
from bisect import bisect
from itertools import product

import numpy as np

from sim_backend.bench import STANDARD, Bench
from sim_backend.physics.beams import AOM_FREQUENCY
from sim_backend.physics.camera import Frame
from sim_backend.physics.chance import uniform_stream
from sim_backend.physics.detectors import Detectors, brightness
from sim_backend.physics.environment import QUIET, Wander
from sim_backend.physics.levels import LINES
from sim_backend.physics.light import Gate, Glow, Program
from sim_backend.physics.noise import Noise
from sim_backend.physics.optics import Optics
from sim_backend.physics.solver import Outcome, Solver, Task
from sim_backend.profile import Profile
from sim_backend.timeline import Event

__all__ = ["Frame", "Trap"]

MAX_IONS = 4
#: Freshly loaded ions have this many times the phonons of Doppler-cooled ones.
LOADING_HEAT = 10
PATTERNS = [list(product((False, True), repeat=ions)) for ions in range(MAX_IONS + 1)]


class Trap:
    """A string of ⁴⁰Ca⁺ ions, with the beams that light it and the detectors that watch it.

    While 397 nm light is off the ions are a density matrix. When it comes on, each is drawn
    bright or dark, and they stay classical until it goes off.
    """

    def __init__(self, profile: Profile, seed: int, bench: Bench = STANDARD) -> None:
        self.profile = profile
        self.bench = bench
        self._detectors = Detectors(profile)
        #: (time_mu, count), one entry each time the PMT gate closes
        self.pmt_counts = self._detectors.pmt_counts
        #: in the order of arrival; one each time ttl_camera falls, but for lost and false ones
        self.frames = self._detectors.frames
        self._optics = Optics(profile, bench)
        self._solvers: dict[int, Solver] = {}
        self._glow = Glow(False, False, False, None)
        decay = (1 - profile.equilibrium_population) / profile.t1
        #: the rate at which a dark ion turns bright, without and with the repumper
        self._brightening = decay, decay + profile.repump_rate * (1 - profile.branching_d52)
        self._time_mu = 0
        #: camera or not -> (when its gate opened, each ion's ns of fluorescence since)
        self._exposures: dict[bool, tuple[int, list[float]]] = {}
        self.load_ions(2, seed)

    def load_ions(self, n: int, seed: int | None = None) -> None:
        """Start again with n hot ions. Lines and DDSs stay; a seed restarts the random numbers."""
        if n not in range(1, MAX_IONS + 1):
            raise ValueError(f"The simulated trap holds 1 to {MAX_IONS} ions, not {n}.")
        if seed is not None:
            self.seed = seed
            self._uniform = uniform_stream(seed, "ions")
            self._noise = Noise(self.profile, seed, self._uniform)
            self._detectors.restart(seed, self._uniform)
        self.ions = n = int(n)
        if n not in self._solvers:
            self._solvers[n] = Solver(self.profile, n)
        self._optics.forget_program()
        self._loaded_mu: int | None = None
        self._lost_from = self._lost_until = math.inf
        self._phonons = LOADING_HEAT * self.profile.doppler_phonons
        #: when each ion starts, or started, to fluoresce
        self._bright_from = [-math.inf] * n
        self._exposures = {key: (start, [0.0] * n) for key, (start, _) in self._exposures.items()}
        self._detection: tuple[Task, Wander | None, Outcome, int] | None = None

    def play(self, events: tuple[Event, ...], offset_mu: int = 0) -> None:
        """Play events, sorted by time and shifted by offset_mu, after those played before."""
        if not events:
            return
        offset_mu = int(offset_mu)
        if self._loaded_mu is None:
            self._loaded_mu = self._time_mu = int(events[0][0]) + offset_mu
            self._lost_from = self._loaded_mu + self.profile.lose_ion_at * 1e9
            self._lost_until = self._lost_from + self.profile.lost_for * 1e9
        for time_mu, cue in self._optics.play(events, offset_mu):
            if (time_mu := time_mu + offset_mu) > self._time_mu:
                if self._glow.cooling or self._glow.detection:
                    self._fluoresce_until(time_mu)
                self._time_mu = time_mu
            if isinstance(cue, Gate):
                self._gate(cue)
            else:
                self._change_glow(cue)

    def next_mains_edge(self, after_mu: int) -> int | None:
        """The first rising edge of the mains trigger later than after_mu, if there is a signal."""
        if not self.profile.mains_frequency:
            return None
        period_mu = self.profile.mains_period_mu
        return (int(after_mu) // period_mu + 1) * period_mu

    @property
    def populations(self) -> np.ndarray:
        """The exact probabilities that the last detection was drawn from.

        The index is the outcome in binary, with 1 for bright and the first ion leftmost. They
        are the mean over the noise that is new in each shot, unless the shot had to draw it, and
        hold for that shot's own noise with a memory.
        """
        task, _, outcome, _ = self._last_detection()
        present = [1.0] if len(task.bright) == self.ions else [1.0, 0.0]
        return np.kron(outcome.probabilities, present)

    def density_matrix(self) -> np.ndarray:
        """The state of the ions, less a lost one, as the last detection began.

        Each ion has the levels |0>, |1>, S(+1/2), D(-5/2). The frame turns with the ions, and
        agrees with the DDSs' phases at time 0.
        """
        task, wander, _, start_mu = self._last_detection()
        if not task.bright:
            return np.ones((1, 1), complex)
        angles = np.zeros(4)
        offsets = self._optics.spectrum.offsets
        for (upper, lower), turns, offset in zip(LINES, task.program.gauge, offsets, strict=True):
            angle = math.tau * (turns - (AOM_FREQUENCY + offset) * start_mu / 1e9)
            if angles[upper] or lower != LINES[0][1]:
                angles[lower] = angles[upper] - angle
            else:
                angles[upper] = angles[lower] + angle
        state = self._solvers[self.ions].final_state(task, wander)
        return state.shifted(angles[None, None]).matrix()

    def _last_detection(self) -> tuple[Task, Wander | None, Outcome, int]:
        if self._detection is None:
            raise RuntimeError("These ions have not been detected yet. Play a whole shot first.")
        return self._detection

    def _fluoresce_until(self, end: int) -> None:
        start, glow, profile = self._time_mu, self._glow, self.profile
        for _, light in self._exposures.values():
            for ion, bright_from in enumerate(self._bright_from):
                if bright_from < end:
                    light[ion] += end - (start if start > bright_from else bright_from)
            if self._lost_from < end:
                lost = max(start, self._bright_from[-1], self._lost_from)
                light[-1] = max(light[-1] - max(min(end, self._lost_until) - lost, 0), 0.0)
        if glow.cooling:
            seconds = max(end - max(start, min(self._bright_from)), 0) * 1e-9
            excess = self._phonons - profile.doppler_phonons
            self._phonons += excess * math.expm1(-profile.doppler_rate * seconds)
        else:
            self._phonons = max(self._phonons, profile.doppler_phonons)

    def _change_glow(self, glow: Glow) -> None:
        now = self._time_mu
        bright = tuple([since <= now for since in self._bright_from])
        if glow.program is not None:
            bright = self._project(glow.program, bright, glow.detection)
        rate = self._brightening[glow.repump] if glow.cooling or glow.detection else 0.0
        for ion, lit in enumerate(bright):
            if lit:
                self._bright_from[ion] = -math.inf
            elif rate:
                self._bright_from[ion] = now - math.log1p(-self._uniform()) * 1e9 / rate
            else:
                self._bright_from[ion] = math.inf
        self._glow = glow

    def _project(self, program: Program, bright: tuple[bool, ...], keep: bool) -> tuple[bool, ...]:
        """Run the light that fell in the dark, and draw who fluoresces after it."""
        start = self._time_mu - program.duration_mu
        lost = self._lost_from <= start < self._lost_until
        solver, bright = self._solvers[self.ions], bright[: self.ions - lost]
        environment, wander = QUIET, None
        if bright and self._noise.present:
            exposure = solver.exposure(program, len(bright))
            age_mu = start - (self._loaded_mu or 0)
            environment, wander = self._noise.draw(exposure, start, program.duration_mu, age_mu)
        task = Task(program, bright, round(self._phonons, 2), environment)
        outcome = solver.outcome(task, wander) if bright else Outcome(np.ones(1), [], self._phonons)
        if keep:
            self._detection = task, wander, outcome, start
        self._phonons = outcome.phonons
        drawn = bisect(outcome.cumulative, self._uniform())
        return PATTERNS[len(task.bright)][drawn] + (True,) * lost

    def _gate(self, gate: Gate) -> None:
        now, detectors = self._time_mu, self._detectors
        if gate.open:
            self._exposures[gate.camera] = now, [0.0] * self.ions
            if gate.camera:
                detectors.begin_exposure(now, self.ions)
            return
        opened, light = self._exposures.pop(gate.camera)
        if self.profile.fluorescence_drift:
            factor = brightness(self.profile, (now - (self._loaded_mu or 0)) * 1e-9)
            light = [factor * own for own in light]
        (detectors.end_exposure if gate.camera else detectors.count)(now, now - opened, light)

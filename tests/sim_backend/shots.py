"""Shots written as timeline events, straight from the description of the apparatus."""

import math

import numpy as np

from sim_backend.bench import STANDARD
from sim_backend.profile import load_profile
from sim_backend.timeline import Attenuate, Switch, Tune
from sim_backend.trap import Trap

AXIAL = 1.2e6
HIDE = -2.00225664 * 1.39962449e6 * 4.2
AUX = -2 * 1.2003340 * 1.39962449e6 * 4.2
PI = math.pi
#: Words are written early by the stock traps' `dds_latency`, in ns.
LATENCY = 90
#: Half the field for three half periods of the beat note, so that the two steps' kicks cancel.
EDGE = ((1.24e-6, 0.5),)


class Shot:
    """Builds one shot. Phases track time 0, as in the AD9910's tracking mode."""

    def __init__(self, ions=2, sideband_cooling=4e-3, gap=4e-6):
        self.ions, self.gap, self.now = ions, gap, 0
        self.events = [Attenuate(0, channel, 255) for channel in STANDARD.dds]
        self.switch(True, "ttl_cooling", "ttl_repump").wait(0.5e-3)
        self.pulse(1.5e-3, "pmt").switch(False, "ttl_cooling").pulse(30e-6, "ttl_pumping")
        if sideband_cooling:
            self.tones(sideband_cooling, (-AXIAL, 0, 100e3), centre=AUX)
        self.pulse(30e-6, "ttl_pumping").switch(False, "ttl_repump")

    def wait(self, seconds):
        self.now += round(seconds * 1e9)
        return self

    def switch(self, on, *lines):
        self.events += [Switch(self.now, line, on) for line in lines]
        return self

    def pulse(self, seconds, *lines):
        return self.switch(True, *lines).wait(seconds).switch(False, *lines)

    def tune(self, channel, frequency, phase, amplitude):
        ftw = round(frequency * 2**32 / 1e9)
        word = round((phase / math.tau + ftw * self.now % 2**32 / 2**32) * 2**16) % 2**16
        asf = round(amplitude * 0x3FFF)
        self.events.append(Tune(self.now - LATENCY, channel, ftw, word, asf, True))
        return self

    def tones(self, seconds, *tones, centre=0.0, edge=()):
        """Global light; each tone is (detuning from the centre, phase, Rabi frequency).

        `edge` has (seconds, share of the field) for each step before it, and mirrored after it.
        """
        steps = [*edge, (seconds, 1), *reversed(edge)]
        channels = ("dds_tone_a", "dds_tone_b")[: len(tones)]
        self.tune("dds_global", 200e6 + centre / 2, 0, math.sqrt(steps[0][1]))
        double_pass = self.events[-1]
        for channel, (detuning, phase, rabi) in zip(channels, tones, strict=True):
            self.tune(channel, 80e6 + detuning, phase, rabi / 400e3)
        self.wait(self.gap).switch(True, "dds_global", *channels).wait(steps[0][0])
        for length, share in steps[1:]:
            asf = round(math.sqrt(share) * 0x3FFF)
            step = double_pass._replace(time_mu=self.now - LATENCY, asf=asf, clear=False)
            self.events.append(step)
            self.wait(length)
        return self.switch(False, "dds_global", *channels)

    def addressed(self, ion, seconds, detuning, rabi, phase=0.0, settle=15e-6):
        self.switch(bool(ion & 1), "ttl_address0").switch(bool(ion & 2), "ttl_address1")
        self.tune("dds_addressed", 240e6 + detuning / 2, phase / 2, math.sqrt(rabi / 1e6))
        return self.wait(settle).pulse(seconds, "dds_addressed")

    def u(self, theta, phi, line=0.0):
        return self.tones(5e-6 * theta / PI, (0, phi, 100e3), centre=line)

    def z(self, ion, theta):
        return self.addressed(ion, 30e-6 * theta / PI, -30e6, 1e6)

    @property
    def ms_rabi(self):
        return 1 / (2 * 120e-6 * 0.06 / math.sqrt(self.ions))

    def ms(self, theta, phi, loops=1.0, edge=()):
        loop = 120e-6 * math.sqrt(abs(theta) / (PI / 2))
        delta = AXIAL + math.copysign(1 / loop, theta)
        tones = [(sign * delta, phi + PI / 2, self.ms_rabi) for sign in (-1, 1)]
        plateau = loop * loops - 2 * sum(seconds * share for seconds, share in edge)
        return self.tones(plateau, *tones, edge=edge)

    def transfer(self, ion, p, line):
        return self.addressed(ion, 26e-6 * math.asin(math.sqrt(p)) / PI, line, 1 / 26e-6)

    def amplitude_damping(self, ion, p):
        return self.transfer(ion, p, HIDE).pulse(10e-6, "ttl_pumping")

    def phase_damping(self, ion, p):
        self.u(PI, 0, HIDE).transfer(ion, p, AUX).pulse(10e-6, "ttl_repump")
        return self.u(PI, PI, HIDE)

    def detect(self, camera=False):
        gate = (3e-3, "ttl_camera") if camera else (2e-3, "pmt")
        self.pulse(*gate, "ttl_detection").switch(True, "ttl_repump", "ttl_cooling")
        return tuple(sorted(self.events, key=lambda event: event.time_mu))


def make_trap(ions=2, base="ideal", seed=1, **settings):
    trap = Trap(load_profile(base, {key: str(value) for key, value in settings.items()}), seed)
    trap.load_ions(ions)
    return trap


def run(shot, base="ideal", **settings):
    """The trap after one shot."""
    trap = make_trap(shot.ions, base, **settings)
    trap.play(shot.detect())
    return trap


def repeat(trap, events, shots, start=0):
    period = events[-1].time_mu + 8 * 1237
    for index in range(shots):
        trap.play(events, start + index * period)
    return start + shots * period


def qubits(trap):
    """The block of the density matrix in which every ion is in |0> or |1>."""
    index = [int(f"{i:b}", 4) for i in range(2**trap.ions)]
    return trap.density_matrix()[np.ix_(index, index)]

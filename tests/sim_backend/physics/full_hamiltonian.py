"""QuTiP's integration of a shot, straight from its timeline events on the standard bench.

There is no expansion in η and no rotating wave for the mode, and edges are as square as the events
make them. It takes the ions' qubit levels, and the addressed beam as a Stark shift.
"""

import math
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import qutip

from iontomo.standalone.runner import Request, simulate
from sim_backend.drivers.dma import CoreDMA
from sim_backend.timeline import Attenuate, Switch, Tune

TAU = math.tau
OPTIONS = {"atol": 1e-7, "rtol": 1e-6, "nsteps": 10**8, "method": "vern7", "max_step": 2e-7}
#: The ideal trap, with all that the Hamiltonian holds.
COHERENT = {"higher_orders": "true"}


def played(experiment, overrides, calibration=None, **arguments):
    """The record, and for each configuration the profile, its events and their probabilities."""
    shots, playback = {}, CoreDMA.playback_handle

    def spy(dma, handle):
        playback(dma, handle)
        trap = dma.core.trap
        shots[handle[2]] = trap.profile, dma._events[handle[2]], trap.populations

    overrides = COHERENT | {key: str(value) for key, value in overrides.items()}
    arguments = {"shots": 1, **arguments}
    with patch.object(CoreDMA, "playback_handle", spy):
        run = simulate(Request(experiment, arguments, "ideal", overrides, 1, calibration or {}))
    return run.record, [shots[index] for index in range(len(run.record.labels))]


class Crate:
    """The state of the lines and the DDSs at any time of a shot, in ns."""

    def __init__(self, events, latency):
        self.events, self.latency = events, latency

    def on(self, line, time):
        edges = [e.on for e in self.events if type(e) is Switch and e[1] == line and e[0] <= time]
        return bool(edges and edges[-1])

    def lit(self, channel, time):
        return self.on(channel, time) and self.dds(channel, time)[2] > 0

    def dds(self, channel, time):
        """The frequency in GHz, the phase in turns at time 0, and the amplitude."""
        frequency = origin = offset = amplitude = 0
        gain = 1
        for event in (e for e in self.events if e[1] == channel and e[0] + self.latency <= time):
            if type(event) is Tune:
                since = event.time_mu + self.latency
                reading = 0 if event.clear else origin + frequency * since
                frequency, offset, amplitude = event.ftw / 2**32, event.pow / 2**16, event.asf
                origin = reading - frequency * since
            elif type(event) is Attenuate:
                gain = 10 ** ((event.att_mu - 255) / 160)
        return frequency, origin + offset, gain * amplitude / 0x3FFF


def light(profile, events):
    """(start, end, global tones, Stark shift, addressed ion) after cooling, with times in s.

    A tone is (Rabi frequency, detuning, phase at time 0).
    """
    dead, latency, *delays = (
        round(1e9 * getattr(profile, key))
        for key in ("dead_time", "dds_latency", "aom_delay", "addressed_delay")
    )
    crate = Crate(events, latency)
    first = max(e[0] for e in events if e[1:] == ("ttl_repump", False))
    last = min(e[0] for e in events if e[1:] == ("ttl_detection", True))
    lags = [delay + more for delay in delays for more in (0, dead, latency, dead + latency)]
    cuts = {min(e[0] + lag, last) for e in events if e[0] >= first for lag in lags}
    for start, end in pairwise(sorted(cuts)):
        time, tones, shift = start - delays[0], [], 0
        channels = [c for c in ("dds_tone_a", "dds_tone_b") if crate.on(c, time)]
        if crate.lit("dds_global", time) and crate.lit("dds_global", time - dead):
            outer = crate.dds("dds_global", time)
            for sign, channel in zip((-1, 1), channels, strict=False):
                inner = crate.dds(channel, time)
                rabi = 400e3 * profile.rabi_scale * outer[2] ** 2 * inner[2]
                frequency, phase = 2 * outer[0] + inner[0], TAU * (2 * outer[1] + inner[1])
                phase -= TAU * frequency * delays[0]
                if len(channels) == 2:
                    rabi *= profile.ms_scale * (1 + sign * profile.tone_imbalance)
                    phase += (1 + sign) * profile.ms_phase
                tones.append((rabi, frequency * 1e9 - 480e6 + profile.laser_detuning, phase))
        time = start - delays[1]
        if crate.lit("dds_addressed", time) and crate.lit("dds_addressed", time - dead):
            frequency, _, amplitude = crate.dds("dds_addressed", time)
            detuning = 2e9 * frequency - 480e6 + profile.laser_detuning
            shift = -((1e6 * profile.stark_scale * amplitude**2) ** 2) / (2 * detuning)
        ion = crate.on("ttl_address0", time) + 2 * crate.on("ttl_address1", time)
        yield start * 1e-9, end * 1e-9, tones, shift, ion


def final_state(profile, events, ions, cutoff, phonons=0):
    """The ions' density matrix, from |1...1> and a Fock state."""

    def on(ion, operator):
        factors = [operator if k == ion else qutip.qeye(2) for k in range(ions)]
        return qutip.tensor(*factors, qutip.qeye(cutoff)).to("csr")

    a = qutip.tensor(*[qutip.qeye(2)] * ions, qutip.destroy(cutoff))
    position = profile.lamb_dicke / math.sqrt(ions) * qutip.position(cutoff) * math.sqrt(2)
    recoil = qutip.tensor(*[qutip.qeye(2)] * ions, (1j * position).expm().tidyup(1e-6).to("csr"))
    own = profile.rabi_by_ion
    raising = sum(own[k] * on(k, qutip.sigmap()) for k in range(ions)) * recoil
    state = qutip.basis([2] * ions + [cutoff], [1] * ions + [phonons])
    for start, end, tones, shift, ion in light(profile, events):
        # Less the starting phonons, which only turn the global phase.
        steady = TAU * profile.axial_frequency * (a.dag() * a - phonons)
        for k in range(ions):
            share = own[k] * profile.crosstalk ** ((k - ion) ** 2)
            steady += math.pi * shift * share**2 * on(k, qutip.sigmaz())
        if not tones:
            turned = np.exp(-1j * steady.diag() * (end - start)) * state.full().ravel()
            state = qutip.Qobj(turned, dims=state.dims)
            continue
        times = np.linspace(start, end, 5 + round((end - start) / 20e-9))
        field = sum(math.pi * r * np.exp(-1j * (TAU * f * times + p)) for r, f, p in tones)
        terms = [steady.to("csr"), [raising, field], [raising.dag(), field.conj()]]
        hamiltonian = qutip.QobjEvo(terms, tlist=times - start)
        state = qutip.sesolve(hamiltonian, state, [0, end - start], options=OPTIONS).final_state
    return state.ptrace(range(ions)).full()

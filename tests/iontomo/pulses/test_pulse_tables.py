"""Whatever the pulse compiler makes must pass the RTIO rules, at doubled costs."""

import random

import pytest

from iontomo.calibration.values import Calibration
from iontomo.gates import MS, Pulse, Pump, Repump, Transfer, U, Wait, Z
from iontomo.protocols.protocol import Configuration, Protocol
from iontomo.pulses.compiler import compile_table
from iontomo.pulses.table import CAPTURE, COUNT, RETUNE, SWITCH, TUNE, WRITES
from sim_backend.virtual import Costs
from sim_backend.virtual.peripherals.rtio import Phy, Rtio, Underflow
from sim_backend.virtual.peripherals.spi import SpiMaster

SPI, IO_UPDATE, PMT, GRABBER = range(20, 24)
DOUBLED = Costs.parse(scale=2)


def set_mu(time_mu, operation):
    """The events of `AD9910.set_mu`, after ARTIQ's driver."""
    events = []

    def register(*lengths):
        nonlocal time_mu
        for index, length in enumerate(lengths, 1):
            events.append((time_mu, SPI, 1, 2 * (index == len(lengths)) | length - 1 << 8))
            events.append((time_mu + 8, SPI, 0, 0))
            time_mu += 8 + ((length + 1) * 2 + 1) * 8

    start_mu = time_mu
    if operation == TUNE:
        register(8, 32)
    register(8, 32, 32)
    events += [(time_mu, IO_UPDATE, 0, 1), (time_mu + 8, IO_UPDATE, 0, 0)]
    time_mu += 8
    if operation == TUNE:
        register(8, 32)
    assert (len(events), time_mu - start_mu) == WRITES[operation][:2]
    return events


def errors_of(circuit, readout="camera", **calibration):
    protocol = Protocol("test", 4, (Configuration("test", process=tuple(circuit)),))
    shot, _ = compile_table(protocol, Calibration.for_ions(4, calibration), readout).shots
    events = []
    for row in shot:
        channels = {SWITCH: row.channel, COUNT: PMT, CAPTURE: GRABBER}
        if row.operation in (TUNE, RETUNE):
            events += set_mu(row.time_mu, row.operation)
        elif row.operation in channels:
            events.append((row.time_mu, channels[row.operation], 0, row.value))
    rtio = Rtio()
    rtio.phys.update({channel: Phy() for channel in range(GRABBER + 1)} | {SPI: SpiMaster()})
    for phy in rtio.phys.values():
        phy.replaces = False  # an edge that replaces another is a lost pulse, too
    for repeat in range(2):
        rtio.clock_mu = max(rtio.clock_mu, repeat * shot[-1].time_mu) + DOUBLED.dma_start
        rtio.submit(events, rtio.clock_mu & -8, DOUBLED.dma_event)
    rtio.run_out(10**12)
    return rtio.errors


def random_gate(rng):
    small, ion = rng.choice([1e-4, 0.006, 0.05, 3]) * rng.random(), rng.randrange(4)
    return rng.choice(
        [
            U(small, rng.randrange(3)),
            Z(small, ion),
            MS(small, rng.random()),
            Transfer(rng.choice(["qubit", "hide", "aux"]), small, 0, rng.choice([None, ion])),
            Pulse(small * 1e-6, rng.random(), 1e5, ion=ion),
            Wait(small * 1e-6),
            rng.choice([Pump(), Repump()]),
        ]
    )


@pytest.mark.parametrize("seed", range(20))
def test_random_circuits_meet_no_rtio_error(seed):
    rng = random.Random(seed)
    gates = [random_gate(rng) for _ in range(rng.choice([1, 2, 5, 50]))]
    settling = {
        "aom_settling_time": rng.choice([16e-9, 1e-6]),
        "deflector_settling_time": rng.choice([0, 1.3e-6, 15e-6]),
    }
    assert not errors_of(rng.choices(gates, k=400), rng.choice(["camera", "pmt"]), **settling)


def test_dense_pulses_wait_for_the_dma_engine_and_would_underflow_otherwise():
    circuit = [Pulse(1e-7, phi=index % 2, ion=0) for index in range(300)]
    assert not errors_of(circuit)
    with pytest.raises(Underflow):
        errors_of(circuit, event_time=0)

"""The rules of ARTIQ's gateware, on events written by hand."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_backend.virtual.peripherals.rtio import Deadlock, InputFifo, Overflow, Phy, Rtio, Underflow

COLLISION, BUSY, SEQUENCE = 1, 2, 4
LATER = 1_000_000


class Probe(Phy):
    def __init__(self):
        self.seen, self.fifo = [], InputFifo()

    def write(self, time_mu, address, data):
        self.seen.append((time_mu, address, data))
        self.fifo.push(time_mu, data)


def core(lanes=8):
    rtio = Rtio(lanes)
    rtio.phys.update({channel: Probe() for channel in range(40)})
    return rtio


def finish(rtio):
    rtio.run_out(10**12)
    return rtio.take_error_flags()


def test_an_event_needs_thirteen_coarse_cycles_of_slack():
    rtio = core()
    rtio.clock_mu = 800
    with pytest.raises(Underflow) as error:
        rtio.submit([(800 + 103, 0, 0, 1)], 0, 0)
    assert error.value.slack_mu == 103
    rtio.submit([(800 + 104, 0, 0, 2)], 0, 0)
    assert finish(rtio) == 0
    assert rtio.phys[0].seen == [(904, 0, 2)]


def test_events_before_an_underflow_still_happen():
    rtio = core()
    with pytest.raises(Underflow) as error:
        rtio.submit([(1000 + 100 * i, 0, 0, i) for i in range(20)], 0, 200)
    # Event i is written at 200 (i + 1), with a slack of 800 - 100 i.
    assert error.value.index == 7
    finish(rtio)
    assert [data for _, _, data in rtio.phys[0].seen] == list(range(7))


@pytest.mark.parametrize("lanes", [4, 8, 16])
def test_simultaneous_events_run_out_of_lanes(lanes):
    rtio = core(lanes)
    rtio.submit([(LATER, channel, 0, 1) for channel in range(lanes + 1)], 0, 8)
    assert finish(rtio) == SEQUENCE
    assert [bool(rtio.phys[channel].seen) for channel in range(lanes + 1)] == [True] * lanes + [
        False
    ]
    assert rtio.take_error_flags() == 0


def test_a_satellite_tells_of_one_kind_of_error_every_200_ms():
    rtio, far = core(2), 1 << 16
    rtio.submit([(LATER, far, 0, 1), (LATER + 1, far, 0, 0), (LATER, far + 1, 0, 1)], 0, 8)
    seen = [finish(rtio)]
    for rtio.clock_mu in (199_000_000, 201_000_000, 399_000_000, 401_000_000, 10**10):
        seen.append(rtio.take_error_flags())
    assert seen == [0, 0, SEQUENCE, 0, COLLISION, 0]


def test_only_the_next_lane_is_tried():
    rtio = core(2)
    times = [LATER + 800, LATER, LATER + 8, LATER + 8]
    rtio.submit([(time, channel, 0, 1) for channel, time in enumerate(times)], 0, 8)
    assert finish(rtio) == SEQUENCE
    assert rtio.errors == {("sequence error", 3): 1}


def test_a_full_lane_stalls_until_its_oldest_event_is_due():
    rtio = core()
    events = [(LATER + 1000 * i, 0, 0, i) for i in range(200)]
    rtio.submit(events[:128], 0, 8)
    assert rtio.clock_mu == 128 * 8
    rtio.submit(events[128:], 0, 8)
    assert rtio.clock_mu == LATER + 1000 * (199 - 128)


def test_slack_buys_only_one_lane_of_look_ahead():
    rtio = core()
    with pytest.raises(Underflow) as error:
        rtio.submit([(10**9 + 80 * i, 0, 0, i) for i in range(1000)], 0, 160)
    # The stall ends with 128 x 80 ns in hand, each event loses 80 ns, and 96 ns is too little.
    assert error.value.index == 128 + 127


@pytest.mark.parametrize(
    ("second", "replaces", "seen"),
    [
        ((LATER, 0, 0, 2), True, [(LATER, 0, 2)]),
        ((LATER, 0, 0, 2), False, []),
        ((LATER + 1, 0, 0, 2), True, []),
        ((LATER, 0, 1, 2), True, []),
        ((LATER + 8, 0, 1, 2), False, [(LATER, 0, 1), (LATER + 8, 1, 2)]),
    ],
)
def test_two_events_in_a_coarse_cycle_replace_or_collide(second, replaces, seen):
    rtio = core()
    rtio.phys[0].replaces = replaces
    rtio.submit([(LATER, 0, 0, 1), (LATER, 1, 0, 1), second], 0, 8)
    assert finish(rtio) == (0 if seen else COLLISION)
    assert rtio.phys[0].seen == seen
    assert rtio.phys[1].seen == [(LATER, 0, 1)]


def test_reset_drops_what_is_queued_and_frees_the_lanes():
    rtio = core()
    rtio.submit([(1000, 0, 0, 1), *((LATER, channel, 0, 2) for channel in range(8))], 0, 8)
    rtio.clock_mu = 2000
    rtio.reset()
    rtio.submit([(4000, channel, 0, 3) for channel in range(8)], 0, 8)
    assert finish(rtio) == 0
    assert rtio.phys[0].seen == [(1000, 0, 1), (4000, 0, 3)]
    assert rtio.read(0, None) == (4000, 3)


def test_a_read_waits_for_its_input_or_its_timeout():
    rtio = core()
    rtio.submit([(LATER, 0, 0, 7)], 0, 8)
    assert rtio.read(0, 5000) is None
    assert rtio.clock_mu == 5000
    assert rtio.read(0, 10 * LATER) == (LATER, 7)
    assert LATER < rtio.clock_mu < LATER + 104
    with pytest.raises(Deadlock):
        rtio.read(0, None)


@pytest.mark.parametrize("count", [65, 66])
def test_an_input_fifo_overflows_once_and_keeps_the_oldest_words(count):
    rtio = core()
    rtio.submit([(LATER + 8 * i, 0, 0, i) for i in range(count)], 0, 8)
    finish(rtio)
    if count > 65:
        with pytest.raises(Overflow):
            rtio.read(0, 0)
    assert [rtio.read(0, 0)[1] for _ in range(65)] == list(range(65))
    assert rtio.read(0, 0) is None


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(-40, 60), st.integers(0, 2), st.booleans()), max_size=60))
def test_when_events_are_worked_out_makes_no_difference(steps):
    eager, lazy, time_mu = core(2), core(2), 400
    for number, (step, channel, look) in enumerate(steps):
        time_mu += step
        for rtio in (eager, lazy):
            if time_mu > rtio.clock_mu + 130:
                rtio.submit([(time_mu, channel, 0, number)], 0, 16)
        if look:
            eager.catch_up()
    assert finish(eager) == finish(lazy)
    assert eager.errors == lazy.errors
    assert [phy.seen for phy in eager.phys.values()] == [phy.seen for phy in lazy.phys.values()]

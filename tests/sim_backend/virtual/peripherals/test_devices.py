"""The devices, driven by RTIO events written by hand from the drivers' documentation."""

import pytest

from sim_backend.timeline import Attenuate, Switch, Tune
from sim_backend.virtual.crate import VirtualCrate
from sim_backend.virtual.peripherals.rtio import Overflow
from sim_backend.virtual.settings import CoreError, Settings
from tests.sim_backend.virtual.support import BENCH_DB

MAINS, LOOP_IN, CLOCK_IN, COOLING, REPUMP, PMT, LOOP_COUNTER = 1, 2, 3, 4, 7, 8, 10
CAMERA, LOOP_OUT, SPI, IO_UPDATE, SWITCH0, REGIONS, GRABBER, CLOCK = 14, 16, 20, 22, 23, 27, 28, 32
CFR1, CFR2, CFR3, AUX_DAC, PROFILE0 = 0, 1, 2, 3, 14
END, INPUT, CS_HIGH = 2, 4, 8
FTW = 0x33333333


class Bench:
    def __init__(self, revision=9, **overrides):
        self.crate = VirtualCrate(Settings(str(BENCH_DB), "ideal", overrides, seed=1))
        self.crate.wiring.match_artiq(revision)
        self.rtio, self.revision, self.now, self.light = self.crate.rtio, revision, 10**6, []
        self.crate.apparatus.light_listeners.append(self.light.extend)

    def write(self, channel, data, address=0, then=8):
        self.rtio.submit([(self.now, channel, address, data)], 0, 8)
        self.now += then

    def read(self, channel, timeout=None):
        result = self.rtio.read(channel, timeout)
        self.now = max(self.now, self.rtio.clock_mu + 10_000 & ~7)
        return result

    def seen(self):
        self.crate.idle()
        self.rtio.clock_mu += 10_000
        self.rtio.catch_up()
        self.now = self.rtio.clock_mu + 10_000 & ~7
        light, self.light[:] = list(self.light), []
        return light

    def transfer(self, select, value, length, flags=END, mode=CS_HIGH):
        self.write(SPI, flags | mode | length - 1 << 8 | select << 24, address=1)
        self.write(SPI, value << 32 - length, then=((length + 1) * 2 + 1) * 8)
        return self.read(SPI)[1] & (1 << length) - 1 if flags & INPUT else None

    def configure(self, profile=7, switches=0, masked=0, update=False, flags=END, attenuators=15):
        if self.revision == 8:
            return self.transfer(
                1, switches | profile << 8 | update << 12 | masked << 13, 24, flags
            )
        word = (
            switches | profile * 0o1111 << 8 | update * 15 << 32 | masked << 36 | attenuators << 47
        )
        self.transfer(1, word >> 28, 24, 0)
        return self.transfer(1, word & 2**28 - 1, 28, flags)

    def register(self, select, address, *words):
        self.transfer(select, address, 8, 0)
        for index, word in enumerate(words, 1):
            self.transfer(select, word, 32, END * (index == len(words)))

    def update(self):
        time_mu = self.now
        self.write(IO_UPDATE, 1)
        self.write(IO_UPDATE, 0)
        return time_mu

    def initialised(self, multiplier=32):
        self.configure()
        for select in (4, 5):
            self.register(select, CFR2, 1 << 24)
            self.register(select, CFR3, 5 << 24 | 1 << 8 | multiplier << 1)
        self.update()
        self.seen()
        return self


@pytest.fixture(params=[8, 9])
def urukul(request):
    return Bench(request.param).initialised()


def test_status_has_the_revision_and_the_locked_plls(urukul):
    status = urukul.configure(switches=0b0100, flags=END | INPUT)
    assert (status >> 16 & 0x7F, status >> 8 & 15, status & 15) == (urukul.revision, 0b0011, 0)
    assert urukul.configure(flags=END | INPUT) & 15 == 0b0100


def test_a_driver_of_the_wrong_revision_does_not_find_its_own():
    bench = Bench(9)
    bench.revision = 8
    assert bench.configure(flags=END | INPUT) >> 16 != 8


def test_words_take_effect_at_io_update_and_only_in_their_chip(urukul):
    urukul.register(5, PROFILE0 + 7, 0x1234 << 16 | 0xABCD, FTW)
    assert urukul.seen() == []
    time_mu = urukul.update()
    urukul.update()
    assert urukul.seen() == [Tune(time_mu, "dds_tone_a", FTW, 0xABCD, 0x1234, False)]


def test_autoclear_acts_at_the_update_that_brings_it(urukul):
    urukul.register(4, CFR1, 1 << 13)
    first, second = urukul.update(), urukul.update()
    urukul.register(4, CFR1, 0)
    urukul.update()
    assert [(tune.time_mu, tune.clear) for tune in urukul.seen()] == [(first, True), (second, True)]


@pytest.mark.parametrize(
    ("select", "delay", "moved"), [(4, 0, 0), (4, 1, 0), (4, 3, 4), (6, 3, 0), (6, 0, -4)]
)
def test_an_update_meets_its_sync_clock_cycle_only_with_the_eeproms_delay(select, delay, moved):
    """The card's delays are 0, 0, 3 and 3."""
    urukul = Bench().initialised()
    urukul.register(select, CFR1, 1 << 13)
    urukul.now += delay
    time_mu = urukul.update() - delay
    assert [tune.time_mu for tune in urukul.seen()] == [time_mu + moved]


def test_an_update_during_the_transfer_misses_it(urukul):
    urukul.register(4, PROFILE0 + 7, 0, FTW)
    urukul.now -= 100
    urukul.update()
    assert urukul.seen() == []


def test_the_profile_pins_choose_the_words(urukul):
    urukul.register(4, PROFILE0 + 2, 100 << 16, FTW)
    urukul.update()
    assert urukul.seen() == []
    urukul.configure(profile=2)
    assert [tune[1:] for tune in urukul.seen()] == [("dds_global", FTW, 0, 100, False)]


def test_a_wrong_multiplier_gives_a_wrong_frequency():
    bench = Bench().initialised(multiplier=28)
    bench.register(4, PROFILE0 + 7, 0, 2**29)
    bench.update()
    assert bench.seen()[0].ftw == 2**29 * 28 // 32


def test_amplitude_is_full_unless_profiles_may_scale_it(urukul):
    urukul.register(4, PROFILE0 + 7, 100 << 16, FTW)
    urukul.register(4, CFR2, 0)
    urukul.update()
    assert urukul.seen()[0].asf == 0x3FFF


def test_masked_chips_are_written_together_and_updated_by_the_register(urukul):
    urukul.configure(masked=0b0011)
    urukul.register(3, PROFILE0 + 7, 0, FTW)
    urukul.update()
    assert urukul.seen() == []
    urukul.configure(masked=0b0011, update=True)
    assert [tune.channel for tune in urukul.seen()] == ["dds_global", "dds_tone_a"]


def test_registers_read_back(urukul):
    urukul.transfer(6, 0x80 | AUX_DAC, 8, 0)
    assert urukul.transfer(6, 0, 32, END | INPUT) == 0x7F


def test_a_ramp_is_reported_as_not_modelled(urukul, caplog):
    assert not urukul.crate.wiring.why_made_up(PMT)
    urukul.register(4, CFR2, 1 << 19)
    urukul.update()
    urukul.seen()
    assert "not modelled" in caplog.text
    assert "dds_global plays from its RAM or ramps" in urukul.crate.wiring.why_made_up(PMT)


def test_attenuators_latch_at_the_end_and_shift_out_the_old_word(urukul):
    urukul.transfer(2, 0x0000F7FF, 32)
    assert [event[1:] for event in urukul.seen()] == [("dds_global", 255), ("dds_tone_a", 247)]
    assert urukul.transfer(2, 0, 32, INPUT) == 0x0000F7FF
    urukul.transfer(2, 0x0000F7FF, 32)
    assert urukul.seen() == []


def test_revision_9_latches_only_enabled_attenuators():
    bench = Bench(9)
    bench.configure(attenuators=0b1000)
    bench.seen()
    bench.transfer(2, 0xFFFFFFFF, 32)
    assert [(type(event), event.channel) for event in bench.seen()] == [
        (Attenuate, "dds_addressed")
    ]


def test_an_rf_switch_is_on_if_its_line_or_its_register_bit_is(urukul):
    urukul.configure(switches=1)
    urukul.write(SWITCH0, 1)
    urukul.configure(switches=0)
    off_mu = urukul.now
    urukul.write(SWITCH0, 0)
    on, off = urukul.seen()
    assert (on[1:], off) == (("dds_global", True), Switch(off_mu, "dds_global", False))


def test_a_wrong_spi_mode_reaches_no_register(urukul):
    urukul.transfer(2, 0xFFFFFFFF, 32, mode=0)
    assert urukul.seen() == []


def test_an_event_during_a_transfer_is_a_busy_error_and_is_lost(urukul):
    urukul.transfer(2, 0xFF, 32)
    urukul.now -= 8
    urukul.write(SPI, 0xFFFF)
    assert [event.channel for event in urukul.seen()] == ["dds_global"]
    assert urukul.rtio.take_error_flags() == 2


@pytest.mark.parametrize(("cycles", "flags"), [(16 * 2 - 1, 2), (16 * 2, 0)])
def test_a_transfer_that_keeps_its_chip_select_can_be_followed_at_once(urukul, cycles, flags):
    urukul.write(SPI, CS_HIGH | 15 << 8 | 2 << 24, address=1)
    urukul.write(SPI, 0, then=8 * cycles)
    urukul.write(SPI, 0)
    urukul.seen()
    assert urukul.rtio.take_error_flags() == flags


def test_the_spi_input_fifo_is_short(urukul):
    urukul.write(SPI, END | INPUT | CS_HIGH | 7 << 8 | 2 << 24, address=1)
    for _ in range(6):
        urukul.write(SPI, 0, then=1000)
    urukul.seen()
    with pytest.raises(Overflow):
        urukul.read(SPI)


def test_the_eeprom_is_behind_its_switch_and_holds_the_calibration():
    bus = Bench().crate.wiring.i2c

    def send(*data):
        bus.start()
        return all(bus.write(byte) for byte in data)

    assert not send(0xA0)
    assert send(0xE0, 1 << 4) and send(0xA0, 10, 0x5A, 0x5B)
    assert send(0xA0, 9) and send(0xA1)
    assert [bus.read() for _ in range(4)] == [0xFF, 0x5A, 0x5B, 0xFF]
    assert send(0xA0, 68) and send(0xA1)
    assert [bus.read(), bus.read()] == [15, 0]


def shining(ions, **overrides):
    bench = Bench(**overrides)
    bench.crate.load_ions(ions, None)
    bench.write(REPUMP, 1)
    bench.write(COOLING, 1, then=10**6)
    return bench


def test_the_pmt_counter_accumulates_until_it_is_zeroed():
    bench = shining(2)
    rate = 2 * bench.crate.apparatus.trap.profile.pmt_rate
    rate += bench.crate.apparatus.trap.profile.pmt_background
    for config in (8 | 1, 4 | 1, 4 | 8 | 3, 4):
        bench.write(PMT, config, then=2 * 10**6)
    assert [bench.read(PMT)[1] for _ in range(3)] == [rate * 2e-3, rate * 4e-3, rate * 4e-3]


def test_new_ions_find_the_light_as_it_was():
    bench = shining(1)
    counts = []
    for ions in (1, 2, 3):
        bench.seen()
        bench.crate.load_ions(ions, 5)
        bench.write(PMT, 9, then=10**6)
        bench.write(PMT, 4)
        counts.append(bench.read(PMT)[1])
    assert counts[2] - counts[1] == pytest.approx(30, abs=1) == counts[1] - counts[0]
    assert bench.crate.describe()["seed"] == 5


def test_a_seed_gives_the_same_counts_whatever_the_last_run_left_on():
    bench, runs = Bench(photon_noise="true"), []
    for _ in range(2):
        bench.crate.load_ions(2, 5)
        bench.write(COOLING, 1, then=4000)
        bench.write(REPUMP, 1, then=10**6)
        for _ in range(5):
            bench.write(PMT, 9, then=10**6)
            bench.write(PMT, 4)
        runs.append([bench.read(PMT)[1] for _ in range(5)])
    assert runs[0] == runs[1] and len(set(runs[0])) > 1


@pytest.mark.parametrize("open_for_mu", [1_900_000, 2_100_000])
def test_the_grabber_reports_the_regions_that_are_gated_when_the_frame_arrives(open_for_mu):
    bench = shining(1)
    for address, coordinate in enumerate((0, 0, 0, 0, 58, 58, 70, 70, 0, 0, 0, 0)):
        bench.write(REGIONS, coordinate, address)
    bench.write(GRABBER, 0b110)
    bench.write(CAMERA, 1, then=3 * 10**6)
    arrival_mu = bench.now + 2 * 10**6
    bench.write(CAMERA, 0, then=open_for_mu)
    bench.write(GRABBER, 0)
    if open_for_mu < 2_000_000:
        assert bench.read(GRABBER, 10**9) is None
        return
    sentinel, bright, empty = (bench.read(GRABBER)[1] for _ in range(3))
    assert (sentinel, empty) == (2**31, 0) and 45 <= bright <= 48
    assert 0 <= bench.rtio.clock_mu - arrival_mu < 104


def test_mains_edges_are_seen_only_through_an_open_gate():
    bench = Bench()
    bench.now = 30 * 10**6
    bench.write(MAINS, 1, address=2, then=40 * 10**6)
    bench.write(MAINS, 0, address=2)
    assert [bench.read(MAINS, 10**9) for _ in range(3)] == [(40_000_080, 1), (60_000_080, 1), None]


def test_a_looped_output_is_timestamped_and_counted():
    bench = Bench()
    bench.write(LOOP_IN, 2, address=2)
    bench.write(LOOP_COUNTER, 8 | 3)
    start_mu = bench.now
    for level in (1, 0, 1, 0):
        bench.write(LOOP_OUT, level, then=1001)
    bench.write(LOOP_COUNTER, 4)
    assert [bench.read(LOOP_IN)[0] - start_mu - 120 for _ in range(2)] == [1001, 3003]
    assert bench.read(LOOP_COUNTER)[1] == 4


def test_the_clock_generator_runs_at_its_frequency():
    bench = Bench()
    bench.write(CLOCK_IN, 1, address=2)
    bench.write(CLOCK, 2**24 // 128)
    times = [bench.read(CLOCK_IN)[0] for _ in range(4)]
    assert [time - times[0] for time in times] == [0, 1024, 2048, 3072]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("device_db['pmt'] = 'ttl12'", "pmt in the device database must be a counter"),
        ("device_db['dds_global'] = 'nothing'", "dds_global in the device database must be"),
        ("device_db.update(a='b', b='a', ttl_cooling='a')", "leads back to itself"),
        ("del device_db['ttl4']['arguments']['channel']", "'ttl4' cannot be built"),
        ("device_db['core']['arguments']['ref_period'] = 8e-6", "ref_period"),
        ("device_db = 1", "defines no dictionary"),
        ("import artiq_of_another_lab", "cannot be read: ModuleNotFoundError"),
    ],
)
def test_a_device_db_that_cannot_be_modelled_is_refused(tmp_path, change, message):
    path = tmp_path / "device_db.py"
    path.write_text(
        f"import runpy\ndevice_db = runpy.run_path({str(BENCH_DB)!r})['device_db']\n{change}"
    )
    with pytest.raises(CoreError, match=message):
        VirtualCrate(Settings(str(path)))

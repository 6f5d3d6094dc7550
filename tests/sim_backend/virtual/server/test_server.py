"""The server against hand-made kernels and badly behaved clients."""

import errno
import random
import socket
import struct
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from analysis.errors import InputError
from iontomo.cli.core import core as core_command
from sim_backend.virtual import CoreError, Costs, running_core, settings
from sim_backend.virtual.__main__ import _bind_anywhere
from sim_backend.virtual.cpu.loader import Kernel, LoadError
from sim_backend.virtual.remote import RemoteTrap
from sim_backend.virtual.settings import TRAP_PORT
from tests.real_artiq import environment
from tests.sim_backend.virtual.support import A0, A1, A2, BENCH_DB, DATA, S2, Client, Program, sized

LED = 0x1D << 8
FAR = 2**40


@pytest.fixture(scope="module")
def address():
    with running_core(BENCH_DB, "ideal", {"t1": "2"}, seed=7) as address:
        yield address
        with Client(address) as client:
            assert client.run(Program()) == 0


@pytest.fixture
def client(address):
    with Client(address) as client:
        yield client


def with_rpc(tag, value=b""):
    """A program whose data is a tag at DATA, and at DATA + 8 a list of one argument."""
    data = struct.pack("<III4x", DATA + 64, len(tag), DATA + 16) + value.ljust(48, b"\0") + tag
    return Program(data)


def counter_after(client, build):
    """The RTIO counter after each of the places where `build` calls `mark`."""
    program, marks = with_rpc(b"t\2ii:n"), []

    def mark():
        marks.append(16 + 4 * len(marks))
        program.call("rtio_get_counter").set(A2, DATA).store(A0, A2, marks[-1])

    build(program, mark)
    client.start(program.call("rpc_send_async", 1, DATA, DATA + 8))
    assert client.reply() == 10
    *_, first, _, second = client.unpack("<BIBBBIBI")
    assert client.unpack("<BIB") == (0, 1, ord("n")) and client.outcome() == 0
    return first, second


def test_cpu_time_is_counted_from_instructions(client):
    def loop(rounds):
        def build(program, mark):
            mark()
            program.set(A0, 0).set(A1, rounds).immediate(0x13, 0, A0, A0, 1)
            program.back_while_below(len(program.words) - 1, A0, A1)
            mark()

        first, second = counter_after(client, build)
        return (second - first) % 2**32

    assert loop(1100) - loop(100) == 2000 * Costs().instruction


def test_a_polling_loop_is_skipped_to_its_end_and_no_further(client):
    def build(program, mark):
        program.call("rtio_get_counter").set(S2, 10**9).immediate(0x33, 0, S2, S2, A0)
        mark()
        start = len(program.words)
        program.call("rtio_get_counter").back_while_below(start, A0, S2)
        mark()

    first, second = counter_after(client, build)
    assert abs(second - first - 10**9) < 3000


def test_an_rpc_carries_its_argument_and_waits_for_its_reply(client):
    program = with_rpc(b"I:I", struct.pack("<q", -5))
    for _ in range(2):
        program.call("rpc_send", 3, DATA, DATA + 8).call("rpc_recv", DATA + 16)
    client.start(program)
    for expected in (-5, 2**40):
        assert client.reply() == 10
        assert client.unpack("<?IcqxIc") == (False, 3, b"I", expected, 1, b"I")
        client.send(7, sized(b"I") + struct.pack("<q", 2**40))
    assert client.outcome() == 0


def test_an_underflow_is_raised_with_the_name_of_its_channel(client):
    _, message = client.run(Program().at(1).call("rtio_output", LED, 1))
    assert message.startswith("RTIO underflow at channel 0x001d:led0, 1 mu, slack -")


def test_a_sequence_error_reaches_the_flags_and_the_log(address, client):
    program = Program().call("rtio_init").at(FAR)
    for channel in range(11, 20):
        program.call("rtio_output", channel << 8, 0)
    with Client(address, 1380, b"ARTIQ management\n\0") as management:
        management.socket.sendall(b"\2")
        assert management.unpack("B") == (1,)
        assert client.run(program.call("rtio_init")) == 4
        management.socket.sendall(b"\1")
        assert management.unpack("B") == (2,)
        assert "RTIO sequence error involving channel 0x0013:ttl15" in management.text()


def test_no_reading_is_made_up_for_a_device_that_is_not_modelled():
    reading = Program().at(FAR).call("rtio_output", 0x21 << 8 | 1, 6)
    reading.at(FAR + 8).call("rtio_output", 0x21 << 8, 0).call("rtio_input_data", 0x21)
    with running_core(BENCH_DB) as address, Client(address) as client:
        assert "spi_sampler, but the device on that bus is not modelled" in client.run(reading)[1]


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (Program().load(A0, 16), "invalid memory at 0x00000010"),
        (Program().call("rpc_send", 1, 0, 0), "invalid pointer"),
        (Program().call("rtio_input_data", 3), "0x0003:ttl3, and none can come"),
        (Program().call("dma_playback", 0, 0, 64, 0), "erased"),
        (Program().call("__artiq_resume"), "never raised"),
    ],
)
def test_a_kernel_that_would_crash_or_hang_a_crate_is_stopped_with_the_reason(
    client, program, message
):
    assert message in client.run(program)[1]
    assert client.run(Program()) == 0


@pytest.mark.parametrize(
    ("binary", "message"),
    [
        (
            Program().call("subkernel_load_run").call("spi_read").elf(),
            "subkernel_load_run, spi_read",
        ),
        (Program().elf(machine=40), "rv32g"),
        (Program().elf(flags=0), "rv32g"),
        (Program().elf()[:300], "not a compiled kernel"),
        (b"", "not a compiled kernel"),
    ],
    ids=["syscall", "arm", "rv32ima", "cut off", "empty"],
)
def test_what_cannot_run_is_refused_by_name(client, binary, message):
    assert message in client.load(binary)
    client.send(6)
    assert client.reply() == 8


def test_a_damaged_binary_loads_or_is_refused():
    binary, generator, refused = Program().call("f").elf(), random.Random(1), 0
    for _ in range(300):
        damaged = bytearray(binary)
        for _ in range(3):
            damaged[generator.randrange(-330, 84)] = generator.randrange(256)
        try:
            Kernel(bytes(damaged), {"f": 4})
        except LoadError:
            refused += 1
    assert 0 < refused < 300


@pytest.mark.parametrize(
    "message", [b"ZZZZ\x63", b"ZZZZ\x05\xff\xff\xff\xff", b"noise" * 50 + b"ZZZZ\x07"]
)
def test_a_malformed_message_ends_only_its_session(client, message):
    client.socket.sendall(message)
    assert client.hung_up()


@pytest.mark.parametrize("reply", [sized(b"f") + bytes(8), sized(b"li") + b"\xff" * 4])
def test_a_malformed_rpc_reply_ends_only_its_session(client, reply):
    client.start(with_rpc(b":li").call("rpc_send", 3, DATA, DATA + 8).call("rpc_recv", DATA + 16))
    assert client.reply() == 10 and client.unpack("<?IxI2s")[-1] == b"li"
    client.send(7, reply)
    assert client.hung_up()


def test_a_wrong_greeting_does_not_disturb_the_session(address, client):
    with Client(address, greeting=b"GET / HTTP/1.1\r\n\r\n") as stranger:
        assert stranger.hung_up()
    assert client.run(Program()) == 0


def test_silent_connections_lock_nobody_out(address, client):
    with ExitStack() as stack:
        for _ in range(40):
            stack.enter_context(Client(address, greeting=b""))
        assert RemoteTrap(None, address).describe()["backend"] == "virtual"
        assert client.run(Program()) == 0


def test_a_new_client_ends_an_endless_kernel(address, client):
    client.start(Program().spin())
    with Client(address) as newcomer:
        assert newcomer.run(Program()) == 0
    assert client.hung_up()


@pytest.mark.parametrize("waiting", [False, True])
def test_a_client_that_vanishes_frees_the_core(address, waiting):
    program = with_rpc(b":n").call("rpc_send", 3, DATA, DATA + 8)
    with Client(address) as client:
        client.start(program.call("rpc_recv", 0) if waiting else program.spin())
        assert client.reply() == 10
    trap = RemoteTrap(None, address)
    trap.load_ions(1, 3)
    assert trap.describe()["seed"] == 3


def test_the_trap_is_reached_over_the_control_channel(address):
    trap = RemoteTrap(None, address)
    trap.load_ions(4)
    description = trap.describe()
    assert (description["seed"], description["profile"]["t1"]) == (7, 2)
    with pytest.raises(CoreError, match="1 to 4 ions"):
        trap.load_ions(9)
    for line in (b"[" * 5000 + b"\n", b'{"request": "load_ions", "n": "2"}\n'):
        with Client(address, TRAP_PORT, line) as client:
            assert b"takes only" in client.stream.readline()
    with Client(address, TRAP_PORT, b" " * 2**16) as client:
        assert client.hung_up()


def test_a_missing_core_is_named(monkeypatch):
    def refuse(*_):
        raise ConnectionRefusedError(errno.ECONNREFUSED, "Connection refused")

    monkeypatch.setattr(socket, "create_connection", refuse)
    trap = RemoteTrap(None, "127.0.0.1")
    with pytest.raises(CoreError, match="Start one with `iontomo core"):
        trap.describe()


def test_an_address_has_room_for_one_core(address):
    with pytest.raises(InputError, match="room for one core"):
        core_command(bind=address, device_db=BENCH_DB)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bind": "0.0.0.0"}, "not a loopback address"),
        ({"bind": "crate.invalid"}, "not a loopback address"),
        ({"cost": ["cycle=8"]}, "no cost 'cycle'"),
        ({"cost": ["event=fast"]}, "Give nanoseconds"),
        ({"cost_scale": float("nan")}, "cost scale"),
        ({"lanes": 3}, "power of 2"),
        ({"set_": ["t1=-1"]}, "t1"),
    ],
)
def test_bad_options_are_refused_before_anything_listens(monkeypatch, options, message):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it listens"))
    with pytest.raises(InputError, match=message):
        core_command(device_db=BENCH_DB, **options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(settings, "find_spec", lambda name: None)
    with pytest.raises(CoreError, match=r"iontomo\[virtual\]"), running_core(BENCH_DB):
        pytest.fail("it runs")


def test_the_scale_multiplies_every_cost():
    doubled = {name: 2 * cost for name, cost in vars(Costs(event=100)).items()}
    assert vars(Costs.parse([" event = 1e2"], 2)) == doubled


def test_a_system_with_one_loopback_address_gets_that_one():
    class Server:
        def bind(self, address):
            if address != "127.0.0.1":
                raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")
            return address

    assert _bind_anywhere(Server()) == "127.0.0.1"


def test_the_core_stops_when_its_parent_is_killed():
    script = (
        "import sys, time; from sim_backend.virtual import running_core\n"
        "with running_core(sys.argv[1]) as address: print(address, flush=True); time.sleep(60)"
    )
    command = [sys.executable, "-c", script, str(BENCH_DB)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(), text=True, **pipes) as parent:
        with Client(parent.stdout.readline().strip()) as client:
            client.start(Program().spin())
            time.sleep(0.05)
            parent.kill()
            assert client.hung_up()
        # The core has the parent's standard error, which therefore ends only when the core has.
        assert parent.communicate(timeout=20)[1] == ""

"""Kernels from ARTIQ's compiler: our own small ones, and ARTIQ's hardware tests."""

import json
import re
from pathlib import Path

import pytest

from sim_backend.virtual import Costs, running_core
from tests.real_artiq import artiq_python, needs_artiq
from tests.sim_backend.virtual.support import BENCH_DB

pytestmark = needs_artiq

KERNELS = (
    *("underflow", "dma_underflow", "out_of_lanes", "collision", "busy", "overflow"),
    *("unsupported", "recursion", "wraps_and_writes_back", "dds"),
)
#: Each demands that a crate be faster than some limit, and the default costs are slower.
TOO_SLOW = {"pulse_rate", "overflow", "dma_record_time", "dma_playback_time", "rpc_timing"}
QUICK = Costs(instruction=8, event=300, dma_record=5000, dma_start=500, dma_event=65, rpc=10**6)
NEEDS_THE_ANALYZER = {"dma_trace"}


@pytest.fixture(scope="module")
def backend():
    with running_core(BENCH_DB) as address:
        yield {"IONTOMO_BACKEND": "virtual", "IONTOMO_CORE_ADDR": address}


@pytest.fixture(scope="module")
def outcomes(backend):
    run = artiq_python(Path(__file__).with_name("kernels.py"), BENCH_DB, *KERNELS, **backend)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_an_underflow_is_raised_at_its_line(outcomes):
    outcome = outcomes["underflow"]
    assert re.match(r"RTIOUnderflow: .* channel 0x0010:ttl12, \d+ mu, slack", outcome["error"])
    assert "# too fast" in outcome["traceback"]


def test_no_slack_saves_a_trace_that_is_too_dense_for_the_dma_engine(outcomes):
    assert outcomes["dma_underflow"]["error"].startswith("RTIOUnderflow")


@pytest.mark.parametrize(
    ("name", "error", "channel"),
    [
        ("out_of_lanes", "sequence error", "0x0013:ttl15"),
        ("collision", "collision", "0x0010:ttl12"),
        ("busy", "busy error", "0x0014:spi_urukul0"),
    ],
)
def test_a_lost_event_is_a_warning_and_a_line_in_the_log(outcomes, name, error, channel):
    outcome = outcomes[name]
    assert "error" not in outcome
    assert outcome["warnings"] == [f"{error}(s) reported during kernel execution"]
    assert f"RTIO {error} involving channel {channel}" in outcome["log"]


def test_an_unread_input_overflows(outcomes):
    assert (
        outcomes["overflow"]["error"] == "RTIOOverflow: RTIO input overflow on channel 0x0002:ttl2"
    )


def test_an_unsupported_syscall_is_refused_by_name(outcomes):
    assert re.match(
        "LoadError: .*does not support open_the_shutter", outcomes["unsupported"]["error"]
    )


def test_a_stack_overflow_is_named(outcomes):
    assert "stack overflowed" in outcomes["recursion"]["error"]


def test_int32_wraps_and_a_long_wait_ends_on_time(outcomes):
    outcome = outcomes["wraps_and_writes_back"]
    assert outcome["total"] == 4_000_000_000 - 2**32
    assert 0 <= outcome["notes"][0] < 3000


def test_artiqs_drivers_read_back_what_they_wrote(outcomes):
    assert outcomes["dds"]["result"] == [0x12345678, 1000, 200, 15]
    assert outcomes["dds"]["warnings"] == []


def hardware_tests(backend, tmp_path, *modules, only=()):
    """How many ran, and the names of those that failed."""
    names = [f"artiq.test.coredevice.test_{module}" for module in modules]
    names += [f"-k*.test_{name}" for name in only]
    variables = {"ARTIQ_ROOT": str(BENCH_DB.parent), "ARTIQ_LOW_LATENCY": "1", **backend}
    # One of them asks the core's address for an analyzer, which nothing answers.
    text = artiq_python("-m", "unittest", *names, cwd=tmp_path, timeout=900, **variables).stderr
    ran = int(re.search(r"^Ran (\d+) tests", text, re.M)[1])
    ran -= sum(map(int, re.findall(r"skipped=(\d+)", text)))
    return ran, set(re.findall(r"^(?:FAIL|ERROR): test_(\w+)", text, re.M))


def test_artiqs_language_tests_pass(backend, tmp_path):
    ran, failed = hardware_tests(
        backend, tmp_path, "embedding", "portability", "exceptions", "cache"
    )
    assert ran > 50 and not failed


def test_artiqs_rtio_tests_pass_unless_they_need_speed_or_the_analyzer(backend, tmp_path):
    ran, failed = hardware_tests(backend, tmp_path, "edge_counter", "rtio")
    assert ran > 28 and failed <= TOO_SLOW | NEEDS_THE_ANALYZER
    with running_core(BENCH_DB, costs=QUICK) as address:
        quick = {**backend, "IONTOMO_CORE_ADDR": address}
        slow = failed & TOO_SLOW
        assert hardware_tests(quick, tmp_path, "rtio", only=slow) == (len(slow), set())

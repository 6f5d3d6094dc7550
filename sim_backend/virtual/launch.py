"""Starts a virtual core as a child process."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict
from pathlib import Path

from sim_backend.virtual.settings import CoreError, Costs, Settings, require_emulator

_STOP_SECONDS = 30


def running_core(
    device_db_path: str | Path,
    trap: str = "nominal",
    overrides: Mapping[str, str] | None = None,
    seed: int | None = None,
    *,
    costs: Costs | None = None,
    lanes: int = 8,
    trace: Path | None = None,
    io_update_delays: tuple[int, ...] | None = Settings.io_update_delays,
) -> AbstractContextManager[str]:
    """Yields the core's address, which is for IONTOMO_CORE_ADDR. Raises CoreError for bad input.

    The core stops at the end of the block, or when this process dies. It then writes what the
    timing report needs to `trace`. With None for `io_update_delays`, the EEPROMs are blank.
    """
    settings = Settings(
        str(device_db_path),
        str(trap),
        {key: str(value) for key, value in (overrides or {}).items()},
        seed,
        costs or Costs(),
        lanes,
        None if trace is None else str(trace),
        io_update_delays,
    )
    return child_core(settings)


@contextmanager
def child_core(settings: Settings) -> Iterator[str]:
    require_emulator()
    search_path = [str(Path(__file__).resolve().parents[2]), os.environ.get("PYTHONPATH")]
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", __package__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={
            **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
            **os.environ,
            "PYTHONPATH": os.pathsep.join(filter(None, search_path)),
        },
        start_new_session=True,  # after Ctrl-C the experiment still needs it, to end safely
    )
    try:
        yield _address(child, settings)
    finally:
        try:
            child.communicate(timeout=_STOP_SECONDS)
        finally:
            child.kill()
            child.wait()


def _address(child: "subprocess.Popen[bytes]", settings: Settings) -> str:
    line = b""
    if child.stdin and child.stdout:
        child.stdin.write(json.dumps(asdict(settings)).encode() + b"\n")
        child.stdin.flush()
        line = child.stdout.readline()
    answer = json.loads(line or "{}")
    if "address" not in answer:
        raise CoreError(answer.get("error", "The virtual core did not start. Its error is above."))
    return str(answer["address"])

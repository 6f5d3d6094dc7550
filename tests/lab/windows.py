"""ARTIQ's dashboard and browser on a virtual screen, worked through `hands.py`."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.lab.master import HOST, started

HANDS = Path(__file__).with_name("hands.py")
_PROBE = "import pyqtgraph, qasync; qasync.QtWidgets.QApplication([])"


@contextmanager
def virtual_screen(python, size="1440x900"):
    """Yields the variables that lead a window there. Skips the test if none could open."""
    if shutil.which("Xvfb") is None:
        pytest.skip("needs Xvfb")
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-dpi", "96"]
    with started([*command, "-screen", "0", f"{size}x24"], stdout=subprocess.PIPE) as server:
        number = server.stdout.readline().decode().strip()
        if not number:
            pytest.skip("Xvfb does not start")
        variables = {"DISPLAY": f":{number}", "QT_QPA_PLATFORM": "xcb"}
        probe = subprocess.run(
            [python, "-c", _PROBE], env=os.environ | variables, capture_output=True, timeout=120
        )
        if probe.returncode:
            pytest.skip(f"ARTIQ's Qt cannot open a window: {probe.stderr.decode()[-300:]}")
        yield variables


@contextmanager
def window(program, master, screen, folder, hands=HANDS, **variables):
    """Yields a function that calls a method of `Hands` in the "dashboard" or the "browser"."""
    options = ["--db-file", str(folder / f"{program}.pyon"), "--server", HOST]
    if program == "browser":
        options += ["--port", str(master.ports["control"]), "--browse-root", str(master.folder)]
    else:
        options += [f"--port-{n}={master.ports[n]}" for n in ("notify", "control", "broadcast")]
    errors = folder / f"{program}.log"
    with (
        errors.open("w") as stream,
        started(
            [master.python, str(hands), program, *options],
            cwd=folder,
            env=master.variables | screen | {"HOME": str(folder)} | variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stream,
            text=True,
        ) as process,
    ):

        def do(*request):
            print(json.dumps(request, default=str), file=process.stdin, flush=True)
            reply = json.loads(process.stdout.readline() or '{"error": "The window has gone."}')
            assert "error" not in reply, f"{reply['error']}\n{errors.read_text()}"
            return reply["value"]

        try:
            yield do
        finally:
            # The end of its input closes the window, which then ends its applets.
            with suppress(BrokenPipeError, subprocess.TimeoutExpired):
                process.stdin.close()
                process.wait(60)

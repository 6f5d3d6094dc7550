"""Finds the real ARTIQ to test against: ARTIQ_PYTHON, else the `artiq_master` on PATH."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def _find_python():
    if os.environ.get("ARTIQ_PYTHON"):
        return os.environ["ARTIQ_PYTHON"]
    master = shutil.which("artiq_master")
    if master is None:
        return None
    beside = Path(master).resolve().with_name("python")
    if beside.exists():
        return str(beside)
    interpreter = Path(master).read_text(errors="replace").splitlines()[0].split()[-1]
    return shutil.which(interpreter.removeprefix("#!"))


ARTIQ_PYTHON = _find_python()
needs_artiq = pytest.mark.skipif(
    ARTIQ_PYTHON is None, reason="needs real ARTIQ: set ARTIQ_PYTHON or put artiq_master on PATH"
)


def environment(**variables):
    """A clean environment in which a child process imports this checkout."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("IONTOMO_")}
    return {**inherited, "PYTHONPATH": str(ROOT), **variables}


def artiq_python(*arguments, cwd=ROOT, timeout=300, **variables):
    """Run ARTIQ's interpreter to its end, with further environment variables."""
    return subprocess.run(
        [ARTIQ_PYTHON, *map(str, arguments)],
        cwd=cwd,
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=timeout,
    )

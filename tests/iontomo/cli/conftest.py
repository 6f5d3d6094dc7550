import sys

import pytest

from iontomo.cli import main


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs the command line in this process, and returns its status and both outputs."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["iontomo", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run

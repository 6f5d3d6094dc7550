import os

import pytest

from sim_backend import standin

standin.register()


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    """No test sees a lab's files or a developer's choice of backend."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("IONTOMO_")]:
        monkeypatch.delenv(name)

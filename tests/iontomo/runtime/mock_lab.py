"""A lab whose equipment records whatever reaches it, and experiments that reach for all of it."""

import socket
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sim_backend.virtual.settings import SESSION_PORT
from tests.real_artiq import ROOT

DRIVER = """
def record(event):
    with open({log!r}, "a") as file:
        print(event, file=file)

record("import")

class Supply:
    def __init__(self, dmgr, **_):
        record("supply")

    def set_volts(self, volts):
        record("set_volts")

    def volts(self):
        record("volts")
        return 400.0
"""
ENTRIES = """
device_db["core"]["arguments"].update(host={crate!r}, analyzer_proxy="laser")
device_db.update(
    supply={{"type": "local", "module": "mock_supply", "class": "Supply"}},
    trap="supply",
    laser={{"type": "controller", "host": "127.0.0.1", "port": {port}, "best_effort": True}},
    wavemeter={{"type": "controller_aux_target", "controller": "laser", "target_name": "meter"}},
    camera={{"type": "controller", "host": "127.0.0.1", "port": {port}}},
    second_crate=local("core", "Core", host={crate!r}, ref_period=1e-9),
)
"""
EQUIPMENT = """
from artiq.experiment import EnvExperiment, HasEnvironment, kernel

class Equipment(HasEnvironment):
    def build(self):
        self.use()

    def use(self):
        if hasattr(self.get_device("trap"), "set_volts"):  # not while a master lists it
            self.get_device("supply").set_volts(400)
            self.get_device("laser").set_power(30)
            self.get_device("wavemeter").lock()
            self.get_device("camera").cool(-70)
            self.get_device("second_crate").close()
"""
EXPERIMENTS = {
    "mine": """
from iontomo import protocols
from iontomo.experiment import Sequencer

class Mine(Sequencer, EnvExperiment):
    def build(self):
        self.equipment = Equipment(self)  # before the backend is asked for
        self.build_acquisition(shots=2)

    def protocol(self):
        return protocols.sqpt("x")

    def run(self):
        self.equipment.use()
        super().run()
""",
    "plain": """
class Plain(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.equipment = Equipment(self)
        self.laser = self.get_device("laser")

    @kernel
    def run(self):
        self.core.reset()
        self.laser.set_power(30)
""",
    "nested": """
from iontomo.experiment import Sequencer

class Inner(Sequencer):
    def build(self):
        self.equipment = Equipment(self)

class Nested(EnvExperiment):
    def build(self):
        self.inner = Inner(self)

    def prepare(self):
        pass

    def run(self):
        self.inner.equipment.use()
""",
    "early": """
from iontomo import protocols
from iontomo.experiment import Sequencer

class Early(Sequencer, EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.build_acquisition()

    def protocol(self):
        return protocols.sqpt("x")

    @kernel
    def prepare(self):
        self.core.reset()
""",
    "asks": """
from iontomo import protocols
from iontomo.experiment import Sequencer

class Asks(Sequencer, EnvExperiment):
    def protocol(self):
        return protocols.sqpt(f"rx({self.get_device('supply').volts() / 400})")
""",
    "pulses": """
class Pulses(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.setattr_device("supply")

    @kernel
    def run(self):
        self.supply.set_volts(400)
""",
}


@contextmanager
def mock_lab():
    """Fills the current folder. Yields a function that gives all that has been recorded."""
    log = Path("equipment.log").resolve()
    log.touch()
    with ExitStack() as stack:
        port = stack.enter_context(_recording(log, "controller", "127.0.0.1", 0))[1]
        for last in range(1, 255):  # a crate behind a tunnel
            with suppress(OSError):
                crate, _ = stack.enter_context(_recording(log, "crate", f"127.0.9.{last}"))
                break
        standard = (ROOT / "device_db.py").read_text("utf-8")
        Path("device_db.py").write_text(standard + ENTRIES.format(crate=crate, port=port), "utf-8")
        Path("mock_supply.py").write_text(DRIVER.format(log=str(log)))
        Path("repository").mkdir()
        for name, source in EXPERIMENTS.items():
            Path("repository", f"{name}.py").write_text(EQUIPMENT + source)
        campaign = (ROOT / "repository/campaign.py").read_text("utf-8")
        Path("repository/campaign.py").write_text(campaign, "utf-8")
        yield lambda: set(log.read_text().split())


@contextmanager
def _recording(log, name, host, port=SESSION_PORT):
    """A server that notes each connection, and hangs up."""

    def serve():
        with suppress(OSError):
            while True:
                with server.accept()[0], log.open("a") as file:
                    print(name, file=file)

    with socket.create_server((host, port)) as server:
        threading.Thread(target=serve, daemon=True).start()
        try:
            yield server.getsockname()
        finally:
            with suppress(OSError):
                server.shutdown(socket.SHUT_RDWR)

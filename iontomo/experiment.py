"""The base of every experiment. A subclass adds its arguments and says what to play::

class Hadamard(Sequencer, EnvExperiment):
    def protocol(self):
        return protocols.dcqd("z; ry(pi/2)")
"""

import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from artiq.experiment import BooleanValue, EnumerationValue, HasEnvironment, NumberValue

import analysis
from analysis.data.record import MAX_SHOTS, Record
from analysis.errors import InputError
from iontomo.apparatus.loading import load_apparatus
from iontomo.apparatus.model import Apparatus, Lacking
from iontomo.arguments import require_within_limits
from iontomo.calibration.values import Calibration
from iontomo.interfaces import Processor
from iontomo.protocols.protocol import Protocol, as_played
from iontomo.pulses.compiler import compile_table
from iontomo.runtime import live
from iontomo.runtime.backend import BACKENDS, RunDevices, default_backend
from iontomo.runtime.crate import Crate
from iontomo.runtime.report import RunReport
from iontomo.runtime.session import Session
from iontomo.worker import in_worker, persistent_datasets

__all__ = ["Sequencer"]

logger = logging.getLogger(__name__)

RESULT_PREFIX = "iontomo.result."
READOUTS = ("camera", "pmt")
_MANAGERS = ("device", "dataset", "argument")


class Sequencer(HasEnvironment):
    """Plays `protocol()`, archives the shots and analyses them.

    It is not an `EnvExperiment` itself, or the dashboard would list it in every file that
    imports it. Its devices are those of the argument `backend`, also where a subclass asks for
    them.
    """

    _crate: Crate
    _logged_notices: tuple[str, ...] = ()

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._arguments: dict[str, Any] = {}
        self.run_report = RunReport()
        self._backend: list[str | None] = []  # empty until it is asked for
        self._names = persistent_datasets
        managers, *rest = args or (kwargs.pop("managers_or_parent"),)
        if not isinstance(managers, tuple):  # its children would inherit the parent's devices
            managers.register_child(self)
            shared = (getattr(managers, f"_HasEnvironment__{kind}_mgr") for kind in _MANAGERS)
            managers = (*shared, {})
        self._devices = RunDevices(managers[0], self._ask_backend, self.run_report.notices)
        self._names = getattr(managers[1], "names", self._names)
        super().__init__((self._devices, *managers[1:]), *rest, **kwargs)

    def build(self) -> None:
        self.build_acquisition()

    def build_acquisition(self, shots: int = 250, readout: str = "camera") -> None:
        """Ask for the arguments that all experiments share. Call it from your own `build`."""
        self.setattr_argument(
            "shots",
            NumberValue(shots, min=1, max=MAX_SHOTS, step=50, precision=0),
            None,
            "Shots in each configuration or scan point",
        )
        self._ask_backend()
        self.setattr_argument(
            "readout",
            EnumerationValue(list(READOUTS), readout),
            "Acquisition",
            "A PMT cannot tell ions apart, so tomography on several ions needs more settings",
        )
        self._build_common()

    def protocol(self) -> Protocol:
        """What to play. Raise `analysis.InputError` if the arguments make no sense."""
        raise NotImplementedError

    def prepare(self) -> None:
        self._protocol = self.checked_protocol()
        self._require_bench()
        self._crate = Crate(self, self.readout == "camera", self.mains_trigger)
        live.preload()

    def run(self) -> None:
        # The calibration is read here, because a run ahead in the queue may change it after
        # this one was prepared.
        session = self._open_session(self._protocol.ions)
        calibration, notices = session.store.for_run(self._protocol, self.readout, self.watch_ions)
        self._logged_notices = (*self.run_report.notices, *notices, *self._protocol.notices)
        session.measure(self._protocol, calibration, self.readout, self.shots, notices)

    def analyze(self, bootstrap: int | None = None) -> None:
        """Works from the datasets alone, so also on a stored file in the browser."""
        in_browser = self._begin_analysis()
        # Raising would stop artiq_run from writing the shots.
        try:
            record = Record.from_datasets(lambda key: self.get_dataset(key, archive=False))
            result = analysis.analyze(record, bootstrap=bootstrap)
            summary, rows = result.summary(), result.rows()
        except InputError as error:
            logger.warning("The shots are kept, but were not analysed. %s", error)
            return
        except Exception:
            logger.exception("The shots are kept, but their analysis failed.")
            return
        except KeyboardInterrupt:
            for path in self.run_report.journals:
                logger.warning("The analysis was interrupted. The shots are kept in %s.", path)
            raise
        self.run_report.result = result
        for key, value in (summary | {"ok": int(result.ok)}).items():
            if _is_numeric(value):
                self.set_dataset(RESULT_PREFIX + key, value, broadcast=in_browser)
        notices = json.dumps(list(result.all_notices))
        self.set_dataset(RESULT_PREFIX + "notices", notices, broadcast=in_browser)
        text = "\n".join([result.heading, *(f"  {label}: {value}" for label, value in rows)])
        if not in_worker():
            logger.info("%s", text)
            return
        live.show_result(self, record, result)
        print(text)  # a worker's prints reach the log at every logging level
        for notice in result.notices:
            if notice not in self._logged_notices:
                logger.warning("%s", notice)

    def dataset_names(self) -> set[str]:
        """Those that earlier runs have kept, as far as they can be listed."""
        return self._names()

    def is_simulated(self) -> bool:
        """Whether the lab's own controllers and drivers are left out of this run."""
        return self._ask_backend() != "hardware"

    def get_argument(self, key: str, processor: Processor, *args: Any, **kwargs: Any) -> Any:
        """ARTIQ holds a number to its limits only in the dashboard, so that is done here."""
        if key == "readout" and tuple(processor.describe().get("choices", ())) == READOUTS:
            processor = readout_choice(self._devices.lab.get_device_db(), processor.default())
        value = self._arguments[key] = super().get_argument(key, processor, *args, **kwargs)
        if isinstance(value, int | float):
            require_within_limits(key, value, processor)
        return value

    def set_dataset(self, key: str, value: Any, **options: Any) -> None:
        # The browser of ARTIQ 8 cannot hand a stored boolean to `analyze`, so it is 0 or 1.
        if key.startswith("iontomo.") and key.endswith(".simulated"):
            value = int(value)
        super().set_dataset(key, value, **options)

    def checked_protocol(self) -> Protocol:
        """The protocol for the chosen readout, with its reference. It needs no device."""
        protocol = as_played(self.protocol(), self.readout)
        total = int(protocol.shots(self.shots).sum())
        if not 0 < total <= MAX_SHOTS:
            raise InputError(
                f"shots is {self.shots}, which makes {total} in all. It must be at least 1, and "
                f"make at most {MAX_SHOTS}."
            )
        return protocol

    def _begin_analysis(self) -> bool:
        """The run counts as failed until a result says otherwise. True in the browser."""
        in_browser = self.get_device("scheduler").rid is None
        self.run_report.expects_result = True
        self.set_dataset(RESULT_PREFIX + "ok", 0, broadcast=in_browser)
        return in_browser

    def _require_bench(self) -> None:
        """Other refusals depend on the calibration, which may change before the run."""
        apparatus = load_apparatus(self.get_device_db())
        try:
            if apparatus.file:
                rehearse(self._protocol, self.readout, apparatus)
        except InputError as error:
            if isinstance(error, Lacking):
                raise

    def _ask_backend(self) -> str | None:
        if not self._backend:
            choice, tooltip = backend_choice(self._devices.lab.get_device_db())
            if "backend" not in self._arguments:
                value = self.get_argument("backend", choice, None, tooltip)
            elif (value := self._arguments["backend"]) not in ("sim", "virtual", None):
                value = choice.default()  # a subclass has given the argument a meaning of its own
            self._backend.append(value)
        return self._backend[0]

    def _build_common(self) -> None:
        self._ask_backend()
        self.setattr_argument(
            "seed",
            NumberValue(-1, min=-1, max=2**31 - 1, step=1, precision=0),
            "Acquisition",
            "Fixes the order of the shots and any simulated noise; -1 draws a new one",
        )
        self.setattr_argument(
            "mains_trigger",
            BooleanValue(False),
            "Trap",
            "Start every shot at the same phase of the mains",
        )
        self.setattr_argument(
            "watch_ions",
            BooleanValue(True),
            "Trap",
            "Count the ions by their fluorescence, and set shots aside while one is dark",
        )
        self.setattr_argument(
            "ion_timeout",
            NumberValue(10.0, unit="s", min=0, max=3600, step=1, precision=1),
            "Trap",
            "How long to keep cooling for a dark ion to return before the run ends",
        )

    def _open_session(self, ions: int) -> Session:
        return Session(self, self._crate, ions, self._arguments)


def backend_choice(device_db: Mapping[str, Any]) -> tuple[Processor, str]:
    """The argument `backend`, and its tooltip."""
    return (
        EnumerationValue(list(BACKENDS), default_backend(device_db)),
        "'sim' simulates the devices and the ions; 'virtual' runs the compiled kernel on "
        "`iontomo core`; 'hardware' plays on the real trap",
    )


def readout_choice(device_db: Mapping[str, Any], default: str = "camera") -> Processor:
    """The argument `readout`, with a default that the bench has."""
    with suppress(InputError):  # `prepare` reports it, and `build` must not hide the experiment
        if load_apparatus(device_db).lacks("camera"):
            default = "pmt"
    return EnumerationValue(list(READOUTS), default)


def rehearse(protocol: Protocol, readout: str, apparatus: Apparatus) -> None:
    """Raise `InputError` if the bench could not play the protocol with the default calibration."""
    defaults = apparatus.calibration_defaults(protocol.ions)
    compile_table(protocol, Calibration.for_ions(protocol.ions, defaults), readout, apparatus)


def _is_numeric(value: Any) -> bool:
    """Anything else risks a dataset that HDF5 cannot hold, and with it the whole file."""
    if isinstance(value, list):
        shapes = {len(item) if isinstance(item, list) else None for item in value}
        return len(shapes) == 1 and all(map(_is_numeric, value))
    return isinstance(value, int | float)

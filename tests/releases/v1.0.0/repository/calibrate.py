from artiq.experiment import BooleanValue, EnumerationValue, EnvExperiment, NumberValue, StringValue

from iontomo.calibrating.experiment import Calibrator
from iontomo.calibrating.steps import GROUPS, NEEDS
from iontomo.calibration import MAX_IONS


class Calibrate(Calibrator, EnvExperiment):
    """Calibrate: readout, frequencies and gates

    Each step saves its values as datasets if its fits are good, and says why if they are not.
    """

    def build(self) -> None:
        self.setattr_argument(
            "ions",
            NumberValue(self._usual_ions(), min=1, max=MAX_IONS, step=1, precision=0),
            None,
            "The ions in the trap: 1 for SQPT, 2 for DCQD and DCRT, 4 for GM",
        )
        self.setattr_argument(
            "steps",
            StringValue("all"),
            None,
            "With commas between. 'short' follows the drift of a calibrated trap. "
            f"Groups: {', '.join(GROUPS)}. Steps: {', '.join(NEEDS)}",
        )
        self.setattr_argument(
            "save", BooleanValue(True), "Steps", "Turn it off to measure without changing a value"
        )
        self.setattr_argument(
            "search_span",
            NumberValue(400e3, unit="kHz", min=10e3, max=1e6, step=50e3, precision=0),
            "Scans",
            "How far to either side of its present value to look for each line",
        )
        self.setattr_argument(
            "ramsey_time",
            NumberValue(2e-3, unit="ms", min=10e-6, max=0.1, step=0.5e-3, precision=2),
            "Scans",
            "The longest Ramsey wait on the qubit line. Keep it well below T2",
        )
        self.setattr_argument(
            "amplification",
            NumberValue(15, min=1, max=25, step=2, precision=0),
            "Scans",
            "π pulses in a row in the fine scans; MS gates turn a third as far. 1 leaves them out",
        )
        self.setattr_argument(
            "shots",
            NumberValue(50, min=10, max=10_000, step=10, precision=0),
            None,
            "Shots at each point of a scan",
        )
        self.setattr_argument(
            "readout",
            EnumerationValue(["camera", "pmt"], "camera"),
            "Acquisition",
            "'camera' calibrates the camera and the PMT; 'pmt' needs no camera",
        )
        self._build_common()

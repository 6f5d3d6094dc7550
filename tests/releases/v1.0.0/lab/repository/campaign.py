from pathlib import Path

from artiq.experiment import BooleanValue, EnumerationValue, EnvExperiment, StringValue

from iontomo import campaign


class Campaign(EnvExperiment):
    """Campaign: calibrate, then a list of runs

    It checks every run, queues them all and ends. Each has its own RID and result file.
    """

    def build(self) -> None:
        self.setattr_argument(
            "processes",
            StringValue("identity, rx(pi/2), amplitude_damping(0.6), phase_damping(0.6)"),
            "Runs",
            "Processes with commas between. Each method that takes a process measures them all",
        )
        self.setattr_argument(
            "methods",
            StringValue("dcqd"),
            "Runs",
            "Experiments with commas between, and their arguments: dcqd, gm shots=2000, dcrt",
        )
        self.setattr_argument(
            "calibrate",
            BooleanValue(True),
            "Runs",
            "Calibrate before the first run on each number of ions",
        )
        self.setattr_argument(
            "readout",
            EnumerationValue(["camera", "pmt"], "camera"),
            "Every run",
            "A PMT cannot tell ions apart, so tomography on several ions needs more settings",
        )
        self.setattr_argument(
            "mains_trigger",
            BooleanValue(False),
            "Every run",
            "Start every shot at the same phase of the mains",
        )

    def prepare(self) -> None:
        shared = {"readout": self.readout, "mains_trigger": self.mains_trigger}
        self._runs = campaign.plan(
            self, Path(__file__).parent, self.methods, self.processes, self.calibrate, shared
        )

    def run(self) -> None:
        campaign.submit(self, self._runs)

from pathlib import Path

from artiq.experiment import BooleanValue, EnvExperiment, StringValue

from iontomo import campaign


class Campaign(EnvExperiment):
    """Campaign: calibrate, then a list of runs

    It checks every run, queues them all and ends. Each has its own RID and result file.
    """

    def build(self) -> None:
        self.setattr_argument(
            "processes",
            StringValue("identity, rx(pi/2), amplitude_damping(0.6), phase_damping(0.6)"),
            None,
            "Processes with commas between. Each method that takes a process measures them all",
        )
        self.setattr_argument(
            "methods",
            StringValue("dcqd"),
            None,
            "Experiments with commas between, and their arguments: dcqd, gm shots=2000, dcrt",
        )
        self.setattr_argument(
            "calibrate",
            BooleanValue(True),
            None,
            "Calibrate before the first run on each number of ions",
        )
        self._shared = campaign.ask_shared(self)

    def prepare(self) -> None:
        self._runs = campaign.plan(
            self, Path(__file__).parent, self.methods, self.processes, self.calibrate, self._shared
        )

    def run(self) -> None:
        campaign.submit(self, self._runs)

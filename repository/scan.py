from artiq.experiment import EnvExperiment

from iontomo import arguments, protocols, waits
from iontomo.experiment import Sequencer


class WaitScan(Sequencer, EnvExperiment):
    """Wait scan: χ against time

    Standard tomography at each wait, with the Hamiltonian and the rates fitted to them all.
    """

    def build(self) -> None:
        arguments.ask_waits(self, waits.SCAN_POINTS, "t2")
        arguments.ask_reference(self)
        self.build_acquisition(shots=250)

    def protocol(self) -> protocols.Protocol:
        times = arguments.waits(self, waits.scan_waits, self.t2_guess)
        return protocols.wait_scan(waits.fittable(times), self.reference)

from math import pi

from artiq.experiment import EnvExperiment

from iontomo import protocols
from iontomo.experiment import Sequencer
from iontomo.gates import Pulse, U, Z

HADAMARD = protocols.Process([Z(pi), U(pi / 2, pi / 2)], name="Hadamard")
# Light is not a gate, so say what it should do: here, 6.5 µs of the addressed beam.
OWN_PULSE = protocols.Process([Pulse(6.5e-6, phi=0.0, ion=0)], target="rx(pi/2)")


class OwnProcess(Sequencer, EnvExperiment):
    """DCQD of my own circuit"""

    def protocol(self) -> protocols.Protocol:
        return protocols.dcqd(HADAMARD)

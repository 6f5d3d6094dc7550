"""An experiment in which, on the ideal trap, each shot's outcome is its configuration's index."""

from math import pi

import numpy as np
from artiq.experiment import EnvExperiment

from iontomo.experiment import Sequencer
from iontomo.gates import Transfer
from iontomo.protocols import Configuration, Protocol


class Telltale(Sequencer, EnvExperiment):
    def protocol(self):
        darkened = [(0, 1), (0,), (1,), ()]
        configurations = [
            Configuration(str(ions), process=tuple(Transfer("qubit", pi, 0, ion) for ion in ions))
            for ions in darkened
        ]
        return Protocol("pauli", 2, tuple(configurations))

    def analyze(self):
        pass


def assert_sound(record, shots=None):
    """No shot stands twice or under the wrong configuration, and each of those has `shots`."""
    assert record.valid.any()
    assert np.array_equal(record.outcomes()[record.valid], record.configuration[record.valid])
    assert (np.diff(record.times) > 0).all()
    if shots is not None:
        assert np.bincount(record.configuration[record.valid]).tolist() == [shots] * 4

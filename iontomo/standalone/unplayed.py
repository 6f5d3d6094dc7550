"""An experiment's protocol, with no ARTIQ, device DB or calibration."""

from collections.abc import Mapping
from typing import Any

from analysis.errors import InputError
from iontomo.protocols.protocol import Protocol
from iontomo.runtime.backend import Table
from iontomo.standalone import lab
from iontomo.standalone.managers import ArgumentManager, DatasetManager
from sim_backend import standin


def protocol_of(name: str, arguments: Mapping[str, Any]) -> tuple[Protocol, int]:
    """What the experiment would play with one bit read from each ion, and its `shots`."""
    standin.register()
    from iontomo.experiment import Sequencer

    kind = lab.load_experiment(lab.find_experiment(name))
    if not issubclass(kind, Sequencer) or kind.protocol is Sequencer.protocol:
        raise InputError(f"{name} has no fixed list of circuits. Use dcqd, gm, sqpt or gate_error.")
    manager = ArgumentManager(arguments, {})
    experiment = kind((Table({}), DatasetManager({}, lambda key, value: None), manager, {}))
    manager.refuse_unknown()
    protocol = experiment.protocol()
    if protocol.ions > 1 and "readout" in arguments and experiment.readout != "camera":
        raise InputError("Exported circuits read one bit from each qubit. Leave readout out.")
    return protocol, experiment.shots

"""The record of a run before its first shot: all that the analysis needs to know of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from analysis.data.record import Record, echo_axes, joint_rows
from iontomo.apparatus.model import Apparatus
from iontomo.calibration.values import Calibration
from iontomo.protocols.protocol import Protocol, effects, input_states
from iontomo.pulses.table import PulseTable
from iontomo.runtime.error_budget import evolution


def empty_record(
    experiment: str,
    protocol: Protocol,
    calibration: Calibration,
    apparatus: Apparatus,
    table: PulseTable,
    readout: str,
    simulated: bool,
    settings: Mapping[str, Any],
) -> Record:
    repeats = [
        int(not c.reference) if c.repeats is None else c.repeats for c in protocol.configurations
    ]
    return Record(
        experiment=experiment,
        kind=protocol.kind,
        process=protocol.process,
        readout=readout,
        qubits=protocol.qubits,
        simulated=simulated,
        target=protocol.target,
        labels=tuple(configuration.label for configuration in protocol.configurations),
        states=input_states(protocol),
        effects=effects(protocol, readout),
        waits=np.array([configuration.wait for configuration in protocol.configurations], float),
        thresholds=calibration.thresholds(readout),
        confusion=calibration.confusion(readout),
        configuration=np.zeros(0, np.int32),
        counts=np.zeros((0, table.detectors), np.int32),
        cooling_counts=np.zeros(0, np.int32),
        times=np.zeros(0),
        valid=np.zeros(0, bool),
        settings={**settings, "calibration": calibration.describe()},
        repeats=np.array(repeats, np.int32),
        period=table.period,
        echoes=echo_axes([c.echo for c in protocol.configurations]),
        joints=joint_rows((c.parts, c.shift) for c in protocol.configurations),
        evolution=evolution(protocol, table.gate_times, calibration, apparatus)
        if protocol.kind in ("tomography", "pauli")
        else None,
    )

"""A plan, from pilot runs of each method on the simulated trap."""

from collections.abc import Mapping
from typing import Any

from analysis.channels.language import parse_process, process_qubits
from analysis.channels.metrics import is_unitary
from analysis.data.record import Record
from analysis.errors import InputError
from analysis.planning.prediction import Method, check_uncertainty, own_fidelity
from analysis.planning.repetition import endless_run, forecast_repetition, useful_length
from analysis.planning.result import Plan, make_plan
from iontomo import protocols
from iontomo.standalone.pilot import STEADY, pilot
from iontomo.standalone.runner import Request
from iontomo.standalone.simulator import chosen_trap

_DIRECT = {1: ("dcqd", "gm"), 2: ("dcqd",)}
#: The identity on one qubit, and on two.
_IDENTITIES = {1: "identity", 2: "identity@1"}


def plan_for(
    process: str,
    uncertainty: float,
    readout: str = "camera",
    trap: str | None = None,
    overrides: Mapping[str, str] | None = None,
    seed: int = 0,
) -> Plan:
    """Without a `trap`, the environment chooses it, as it does for a run."""
    check_uncertainty(uncertainty)
    qubits = process_qubits(parse_process(process))
    trap, overrides, _, profile = chosen_trap(trap, overrides or {}, None)

    def request(experiment: str, text: str) -> Request:
        arguments: dict[str, Any] = {"process": text, "readout": readout}
        if experiment == "gate_error":
            most = max(c.repeats or 0 for c in protocols.gate_error(text).configurations)
            arguments["longest"] = min(most, useful_length(uncertainty))
        else:
            arguments["reference"] = False
        return Request(experiment, arguments, trap, overrides or {})

    first, record = pilot(request("sqpt", process))
    methods, target, notices = [first], record.target, _notices(first, record)
    for name in (*_DIRECT[qubits], *["gate_error"] * is_unitary(target)):
        try:
            method, record = pilot(request(name, process))
        except InputError as error:  # as in a lab with one ion
            notices.append(f"{name} is left out. {error}")
        else:
            methods.append(method)
            notices += _notices(method, record)
    ignored = [key for key, steady in STEADY.items() if getattr(profile, key) != float(steady)]
    if ignored:
        notices.append(f"The plan is for a steady trap, and leaves out {', '.join(ignored)}.")
    identity, _ = pilot(request("sqpt", _IDENTITIES[qubits]))
    own, others = own_fidelity(first, identity, target), []
    if methods[-1].repeats is not None:
        repeated = methods.pop()
        endless = endless_run(repeated, target)
        # It knows the gate's own fidelity better than a reference run does.
        own = endless.mean_fidelity
        others.append(forecast_repetition(repeated, target, endless, uncertainty))
    return make_plan(process, target, methods, own, uncertainty, notices, seed, others)


def _notices(method: Method, record: Record) -> list[str]:
    return [f"{method.label}: {notice}" for notice in record.settings["notices"]]

"""A plan, from pilot runs of each method on the simulated trap."""

from collections.abc import Mapping

from analysis.channels.language import parse_process, process_qubits
from analysis.planning.prediction import check_uncertainty, own_fidelity
from analysis.planning.result import Plan, make_plan
from iontomo.standalone.pilot import STEADY, pilot
from iontomo.standalone.runner import Request
from iontomo.standalone.simulator import chosen_trap

_METHODS = {1: ("sqpt", "dcqd", "gm"), 2: ("sqpt", "dcqd")}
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
        return Request(experiment, {"process": text, "readout": readout}, trap, overrides or {})

    methods, records = zip(
        *(pilot(request(name, process)) for name in _METHODS[qubits]), strict=True
    )
    identity, _ = pilot(request("sqpt", _IDENTITIES[qubits]))
    target = records[0].target
    notices = [
        f"{method.name.upper()}: {notice}"
        for method, record in zip(methods, records, strict=True)
        for notice in record.settings["notices"]
    ]
    ignored = [key for key, steady in STEADY.items() if getattr(profile, key) != float(steady)]
    if ignored:
        notices.append(f"The plan is for a steady trap, and leaves out {', '.join(ignored)}.")
    own = own_fidelity(methods[0], identity, target)
    return make_plan(process, target, methods, own, uncertainty, notices, seed)

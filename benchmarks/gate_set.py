"""gate_error beside pyGSTi's gate-set tomography (GST), on one gate and with as many shots.

    python -m benchmarks.gate_set [RUNS [LONGEST]]

Both get counts drawn from the same model: the simulator's own rx(pi/2) and ry(pi/2), the same in
every repetition, with the same errors of pumping and readout. Both prepare and measure with those
two gates, and have the same longest train. A joint is an exact rotation about z. GST runs its
standard design for the two gates, as one trace-preserving fit with no gauge optimisation and no
error bars, which is its quickest. gate_error includes its intervals.
"""

import sys
import time
import warnings

import numpy as np
import pygsti
from numpy.linalg import matrix_power as power
from pygsti.modelpacks import smq1Q_XY
from threadpoolctl import threadpool_limits

import analysis
from analysis.amplified.estimate import spectral_infidelity
from analysis.amplified.transfer import turn
from analysis.channels.forms import to_transfer
from analysis.channels.language import process_chi
from analysis.data.record import joint_rows
from benchmarks.true_channel import true_channel
from iontomo import protocols
from iontomo.protocols.protocol import design

GATES = {("Gxpi2", 0): "rx(pi/2)", ("Gypi2", 0): "ry(pi/2)"}
SHOTS = 100_000
PUMPING, READOUT = np.diag([1, 0.999, 0.999, 0.999]), np.diag([1, 0.996, 0.996, 0.996])
TARGET = to_transfer(process_chi("rx(pi/2)"))


def ours(gates, longest):
    """The number of circuits, and a function from a seed to (spectral infidelity, seconds)."""
    protocol = protocols.gate_error("rx(pi/2)", longest)
    settings, trains = design(protocol, "pmt"), protocol.configurations
    x, y = gates.values()

    def played(pulses):
        """Each from quarter turns, as GST's own fiducials are."""
        found = np.eye(4)
        for pulse in pulses:
            half_turns, across = divmod(round(2 * pulse.phi / np.pi), 2)
            quarters = round(2 * pulse.theta / np.pi) * (-1) ** half_turns % 4
            found = power(y if across else x, int(quarters)) @ found
        return found

    def dark(c):
        part = power(x, c.repeats // c.parts)
        train = part @ power(turn(np.array([0, 0, c.shift])) @ part, c.parts - 1)
        whole = READOUT @ played(c.measure) @ train @ played(c.prepare) @ PUMPING
        return [1, 0, 0, 1] @ whole @ [1, 0, 0, -1] / 2

    chances = [(chance, 1 - chance) for chance in map(dark, trains)]
    repeats, joints = (
        np.array([c.repeats for c in trains]),
        joint_rows((c.parts, c.shift) for c in trains),
    )

    def run(seed):
        tally = np.random.default_rng(seed).multinomial(
            protocol.shots(SHOTS // len(trains)), chances
        )
        counts = analysis.Counts(settings, tally, repeats=repeats, joints=joints)
        start = time.process_time()
        result = analysis.analyze(counts, target="rx(pi/2)")
        return result.spectral_infidelity, time.process_time() - start

    return len(repeats), run


def theirs(gates, longest):
    experiment, truth = (
        smq1Q_XY.create_gst_experiment_design(longest),
        smq1Q_XY.target_model("full"),
    )
    for label, transfer in gates.items():
        truth.operations[label] = transfer
    truth.preps["rho0"] = PUMPING @ truth.preps["rho0"].to_dense()
    effects = {name: READOUT @ e.to_dense() for name, e in truth.povms["Mdefault"].items()}
    truth.povms["Mdefault"] = pygsti.modelmembers.povms.UnconstrainedPOVM(effects, "default")
    circuits = experiment.all_circuits_needing_data

    def run(seed):
        data = pygsti.data.simulate_data(truth, circuits, SHOTS // len(circuits), seed=seed)
        start = time.process_time()
        fit = pygsti.protocols.GateSetTomography(
            smq1Q_XY.target_model("full TP"), gaugeopt_suite=None, badfit_options={}, verbosity=0
        )
        results = fit.run(
            pygsti.protocols.ProtocolData(experiment, data), disable_checkpointing=True
        )
        model = results.estimates["GateSetTomography"].models["final iteration estimate"]
        gate = model.operations["Gxpi2", 0].to_dense()
        return spectral_infidelity(gate, TARGET), time.process_time() - start

    return len(circuits), run


def main() -> None:
    runs = int(sys.argv[1]) if sys.argv[1:] else 16
    longest = int(sys.argv[2]) if sys.argv[2:] else 2048
    gates = {
        label: to_transfer(true_channel(protocols.gate_error(process, longest=4)))
        for label, process in GATES.items()
    }
    truth = spectral_infidelity(gates["Gxpi2", 0], TARGET)
    methods = {"gate_error": ours(gates, longest), "GST": theirs(gates, longest)}
    found = {name: [] for name in methods}
    for seed in range(1000, 1000 + runs):  # in turn, so that all meet the same load
        for name, (_, run) in methods.items():
            many = 5 if name == "gate_error" else 1
            found[name] += [run(many * seed + extra) for extra in range(many)]
    print(f"True spectral infidelity {truth:.2e}\n")
    print("| Method | Circuits | Runs | Bias | σ | Median CPU seconds |\n" + "|---" * 6 + "|")
    for name, (circuits, _) in methods.items():
        values, seconds = np.transpose(found[name])
        print(
            f"| {name} | {circuits} | {len(values)} | {values.mean() - truth:+.1e} "
            f"| {values.std(ddof=1):.1e} | {np.median(seconds):.2f} |"
        )


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()

"""Raw and corrected fidelities on the nominal simulated trap: python -m benchmarks.correction

The truth is the fidelity of the system ion under the very pulses that the method plays as its
process, ancillas present, but probed by single global pulses instead of entangling gates. What
those pulses add shows in the identity's row. All values come from the simulator's exact outcome
probabilities, so they hold no projection noise and no error of counting photons.
"""

from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

from analysis import Counts, Design, Record, analyze
from analysis.channels.metrics import process_fidelity
from analysis.mle.likelihood import linear_inversion
from sim_backend import standin
from tests.analysis.support import standard_design

PROCESSES = ("identity", "x", "y", "z", "rx(pi/2)", "amplitude_damping(0.6)", "phase_damping(0.6)")
PROBE = str(Path(__file__).with_name("bare_process.py"))


def exact(experiment: str, process: str) -> tuple[Record, np.ndarray]:
    standin.register()
    from tests.support import exact_run

    return exact_run(experiment, "nominal", process=process)


@cache
def measured(method: str, process: str) -> Counts:
    record, probabilities = exact(method, process)
    return Counts(Design(record.states, record.effects, 1), np.round(1e7 * probabilities))


def fidelities(method: str, process: str) -> tuple[float, float, float]:
    """The truth, the raw value and the corrected one."""
    _, probabilities = exact(PROBE, f"{method}:{process}")
    chi = linear_inversion(standard_design(1), probabilities.reshape(12, 2, -1).sum(axis=2))
    run, reference = measured(method, process), measured(method, "identity")
    result = analyze(run, target=process, reference=reference, bootstrap=0)
    return float(process_fidelity(chi, result.target)), result.fidelity, result.corrected.fidelity


def main() -> None:
    print("| Method | Process | Truth | Raw | Corrected | Times closer |\n" + "|---" * 6 + "|")
    for method, process in product(("dcqd", "gm"), PROCESSES):
        true, raw, corrected = fidelities(method, process)
        ratio = abs((raw - true) / (corrected - true))
        print(
            f"| {method.upper()} | {process} | {true:.4f} | {raw:.4f} | {corrected:.4f} "
            f"| {f'{ratio:.1f}' if ratio < 20 else 'over 20'} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

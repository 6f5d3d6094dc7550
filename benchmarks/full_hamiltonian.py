"""The simulator beside QuTiP's integration of the full Hamiltonian, under real pulse tables."""

import math
import time
from typing import Any

import numpy as np

from sim_backend import standin

standin.register()

from analysis.data.design import Design  # noqa: E402
from analysis.mle.likelihood import linear_inversion  # noqa: E402
from benchmarks.truth import true_calibration  # noqa: E402
from sim_backend.profile import load_profile  # noqa: E402
from tests.sim_backend.physics.full_hamiltonian import final_state, played  # noqa: E402

TARGET = 2e-3
#: Ions, and the Fock states that QuTiP gets.
METHODS = {"dcqd": (2, 11), "gm": (4, 18)}
#: What a realistic trap draws that the two-level reference holds too.
DRAWN = (
    *("laser_detuning", "axial_frequency", "rabi_scale", "ms_scale", "stark_scale", "ms_phase"),
    *("tone_imbalance", "rabi_ion0", "rabi_ion1", "rabi_ion2", "rabi_ion3", "crosstalk"),
    *("aom_delay", "addressed_delay", "dead_time", "dds_latency"),
)


def compare(method: str, case: str, settings: dict[str, Any], calibration: dict[str, Any]) -> float:
    """Prints the fidelities of x by linear inversion, and returns the largest difference."""
    start = time.process_time()
    record, shots = played(method, settings, calibration, process="x")
    middle = time.process_time()
    ours = np.array([populations for *_, populations in shots])
    theirs = np.array([final_state(*shot[:2], *METHODS[method]).diagonal().real for shot in shots])
    speed = (time.process_time() - middle) / (middle - start)
    design = Design(record.states, record.effects, record.qubits)
    own, other = (linear_inversion(design, each)[1, 1].real for each in (ours, theirs))
    difference = float(abs(ours - theirs).max())
    print(
        f"{method:4} {case:24} F = {own:.4f}, QuTiP {other:.4f}; probabilities differ by "
        f"{difference:.1e}; QuTiP takes {speed:.0f} times as long",
        flush=True,
    )
    return difference


def main() -> None:
    differences = []
    for method, (ions, _) in METHODS.items():
        for edges, edge_time in (("square", 0.0), ("shaped", 2e-6)):
            for name, beat in (("0", 0.0), ("π/4", math.pi / 4), ("π/2", math.pi / 2)):
                calibration = {"ms_phase": -beat, "edge_time": edge_time}
                case = f"{edges}, beat phase {name}"
                differences.append(compare(method, case, {"ms_phase": beat}, calibration))
        for draw in range(3):
            drawn = load_profile("realistic", {"draw": str(draw)})
            settings = {key: str(getattr(drawn, key)) for key in DRAWN} | {"higher_orders": "true"}
            truth = true_calibration(load_profile("ideal", settings), ions)
            differences.append(compare(method, f"the light of draw {draw}", settings, truth))
    print(f"Largest difference: {max(differences):.1e} (target {TARGET:.0e})")


if __name__ == "__main__":
    main()

"""The virtual core's speed beside the timeline that it plays. Run it with ARTIQ's Python."""

import os
import statistics

from benchmarks.commands import measure

REPEATS = 5


def main() -> None:
    os.environ["IONTOMO_BACKEND"] = "virtual"
    for label, arguments, target in (
        ("Nominal DCQD", ["process=x"], " (target 1)"),
        ("The same with the PMT", ["process=x", "readout=pmt"], ""),
        ("Two-qubit DCQD", ["process=ms(pi/2, 0)"], ""),
    ):
        runs = [measure("run", "dcqd", *arguments, "--bootstrap", "0") for _ in range(REPEATS)]
        timeline, taken = (
            statistics.median(run[key] for run in runs)
            for key in ("timeline_seconds", "run_seconds")
        )
        print(
            f"{label} on the virtual core: {taken:.2f} s for {timeline:.1f} s of timeline, "
            f"{taken / timeline:.2f} times{target}"
        )


if __name__ == "__main__":
    main()

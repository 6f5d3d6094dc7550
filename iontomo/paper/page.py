"""The paper's tables and figures from our results, which are keyed by `Published.run_name`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from analysis.report.page import Section, Table, render_page
from analysis.report.plots import draw_bloch_ellipsoid, draw_chi_bars
from iontomo.paper.published import GM, TABLE_II, TIMES, Published

Results = Mapping[str, Any]

_SETTING = (
    "Every number in the simulated columns comes from pulse sequences played on simulated ions, "
    "at the shot numbers of Nigg et al., Phys. Rev. Lett. 110, 060403 (2013). The simulated trap "
    "is set from the paper's stated inputs and from other Innsbruck figures, and not from the "
    "results shown here. Errors are 1σ. The distance is simulated minus published, over their "
    "combined error."
)
_CORRECTED = (
    "Raw values include the errors of preparation and measurement, and the distance is theirs. "
    "Corrected values divide those errors out with a separate identity run of the same size."
)
_PHASE_DAMPING = (
    "SQPT of phase damping is expected to lie above the published value. That value is lower than "
    "the paper's own DCQD result for the same process, which has two entangling gates more, so it "
    "holds an error that the paper's stated inputs do not describe."
)
_GM = (
    "The paper gives its input state only in a figure, so ours is a different one. Its fidelities "
    "are higher than four entangling pulses allow when one gate on two ions reaches 99%, and it "
    "does not say whether they were corrected. Raw values are therefore expected to fall short."
)
_TIMES = (
    "The simulated T1 and T2 are inputs, taken from the paper's decay and Ramsey values. These "
    "rows show that the methods return them, and with what precision. As in the paper, DCRT's "
    "T2 takes the decay to be exponential and the laser to be on resonance."
)


def comparison(published: Published, results: Results) -> dict[str, Any]:
    """One published number beside ours, as JSON data."""
    summary = results[published.run_name].summary()
    key = published.quantity
    if (published.experiment, key) == ("dcrt", "t2"):
        key = "t2_on_resonance"  # the Bell state's own, by the paper's Eq. (3)
    value, error = summary[key], summary[f"{key}_error"]
    corrected = summary.get("corrected") or {}
    return {
        "experiment": published.experiment,
        "process": published.process,
        "quantity": published.quantity,
        "shots": summary["shots"],
        "published": published.value,
        "published_error": published.error,
        "simulated": value,
        "simulated_error": error,
        "corrected": corrected.get("fidelity"),
        "corrected_error": corrected.get("fidelity_error"),
        "distance": None if value is None else published.distance(value, error),
        "file": f"{published.run_name}.h5",
    }


def tables(results: Results) -> list[Table]:
    return [
        _table("Table II: process fidelity, %", TABLE_II, results, 100),
        _table("GM: process fidelity, %", GM, results, 100),
        _table("Relaxation times, ms", TIMES, results, 1000),
    ]


def page(results: Results, files: Sequence[str], seed: int) -> str:
    fidelities, generalised, times = tables(results)
    dephasing = [row for row in results["dcrt"].rows() if row[0] == "Dephasing found"]
    sections = [
        Section("Setting", [_SETTING, f"To repeat this page: iontomo paper --seed {seed}"]),
        Section("DCQD and standard tomography", [_CORRECTED, _PHASE_DAMPING], [fidelities]),
        Section("One configuration: the generalised measurement", [_GM], [generalised]),
        Section("Fig. 2: χ by DCQD", figures=_process_figures(results)),
        Section(
            "Fig. 3: T1 and T2",
            [_TIMES],
            [times, Table(dephasing)],
            {"Points, fits and 1σ bands": _decay_figure(results)},
        ),
        Section(
            "Data",
            ["The command iontomo analyze reads each of these."],
            links={n: n for n in files},
        ),
    ]
    notices = [f"{name}: {notice}" for name, result in results.items() for notice in result.notices]
    if notices:
        sections.append(Section("Notices from the analysis", notices))
    return render_page("The paper, reproduced", sections, simulated=True)


def _table(caption: str, rows: Sequence[Published], results: Results, scale: float) -> Table:
    kinds = ["published", "simulated", *["corrected"] * (rows[0].quantity == "fidelity")]
    cells = []
    for published in rows:
        entry = comparison(published, results)
        method = published.experiment
        cells.append(
            [
                f"{method.title() if method in ('ramsey', 'decay') else method.upper()} "
                f"{published.process or published.quantity.upper()}",
                *(_measured(entry[kind], entry[f"{kind}_error"], scale) for kind in kinds),
                "" if entry["distance"] is None else f"{entry['distance']:+z.1f} σ",
            ]
        )
    return Table(cells, ["", *kinds, "distance"], caption)


def _measured(value: float | None, error: float | None, scale: float) -> str:
    if value is None or error is None:
        return "not determined"
    digits = 0 if error * scale >= 10 else 1 if error * scale >= 0.3 else 2
    return f"{value * scale:.{digits}f} ± {error * scale:.{digits}f}"


def _process_figures(results: Results) -> dict[str, Figure]:
    new_figure = results["dcqd-x"].new_figure
    bars, spheres = new_figure(9, 4.2), new_figure(11, 3.9)
    for axes, name in zip(bars.subplots(1, 2, subplot_kw={"projection": "3d"}), "xy", strict=True):
        result = results[f"dcqd-{name}"]
        draw_chi_bars(axes, np.abs(result.chi), np.abs(result.target))
        axes.set_title(f"|χ| of σ{name}")
    panels = iter(spheres.subplots(1, 4, subplot_kw={"projection": "3d"}))
    for name in ("amplitude", "phase"):
        result = results[f"dcqd-{name}_damping"]
        for kind, chi in (("ideal", result.target), ("reconstructed", result.chi)):
            axes = next(panels)
            draw_bloch_ellipsoid(axes, chi, result.target)
            axes.set_title(f"{name} damping, {kind}", y=1.1, fontsize=10)
    return {
        "Rotations by π. Outlines are the target": bars,
        "The Bloch sphere after damping with a probability of 60%": spheres,
    }


def _decay_figure(results: Results) -> Figure:
    dcrt = results["dcrt"].curves
    figure = results["dcrt"].new_figure(11, 4.2)
    coherence, population = figure.subplots(1, 2)
    dcrt["coherence"].draw(coherence, color="C2", label="DCRT: χ₁₁ − χ₄₄", unit="ms")
    if "single_ion" in dcrt:
        label = "DCRT's fit, for one ion"
        dcrt["single_ion"].draw(coherence, color="C2", linestyle=":", label=label, unit="ms")
    ramsey = results["ramsey"].curves["coherence"]
    ramsey.draw(coherence, color="C3", marker="D", label="Ramsey contrast", unit="ms")
    dcrt["population"].draw(population, color="C2", label="DCRT: 1 − 2(χ₂₂ + χ₃₃)", unit="s")
    decay = results["decay"].curves["population"]
    decay.draw(population, color="C0", marker="^", label="Population of |0⟩", unit="s")
    for axes, title in ((coherence, "Dephasing"), (population, "Spontaneous decay")):
        axes.set(title=title, ylabel="signal")
        axes.legend()
    return figure

"""`iontomo status`: the bench as understood, what it can play, and its calibration."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from analysis.output import printable
from analysis.report.page import Table
from iontomo.apparatus.model import Apparatus, Beam, Rf
from iontomo.cli import options
from iontomo.cli.show import show_notice, show_table
from iontomo.runtime.live import duration_text
from iontomo.standalone.survey import Survey, Value, survey

_MAX_SHOWN = 8


def status(as_json: options.Json = False, device_db: options.DeviceDB = None) -> None:
    """Show this lab's bench, the experiments that it can play, and its calibration."""
    state = survey(device_db)
    if as_json:
        print(json.dumps(_document(state), default=str))
    else:
        print(printable(f"Device DB: {state.device_db}"))
        bench = f"Bench: {state.apparatus.file or 'the standard one; no apparatus.toml'}"
        print(printable(bench + ". Its RF is for simulation only" * (not state.apparatus.own_rf)))
        print(f"Backend of a run that chooses none: {state.backend}")
        for table in _tables(state):
            if table.rows:
                show_table(table)
    for notice in state.notices:
        show_notice(notice)


def _document(state: Survey) -> dict[str, Any]:
    return {
        "device_db": state.device_db,
        "backend": state.backend,
        "apparatus": state.apparatus.describe(),
        "experiments": {
            name: {"playable": obstacle is None, "obstacle": obstacle}
            for name, obstacle in state.experiments.items()
        },
        "calibration": [asdict(value) for value in state.calibration],
        "notices": state.notices,
    }


def _tables(state: Survey) -> Iterator[Table]:
    yield Table(list(_parts(state.apparatus)), ("Part", "As understood"), "The bench")
    rows: list[tuple[str, ...]] = [(k, v or "can run") for k, v in state.experiments.items()]
    yield Table(rows, ("Name", "On this bench"), "Experiments, with their default arguments")
    trap = next((f" ({value.trap})" for value in state.calibration if value.trap), "")
    for simulated, whose in ((False, "the real trap"), (True, f"the simulation{trap}")):
        rows = [_row(value) for value in state.calibration if value.simulated == simulated]
        yield Table(rows, ("Name", "Value", "Age"), f"Calibration of {whose}")


def _parts(bench: Apparatus) -> Iterator[tuple[str, str]]:
    yield "Core device", f"{'Kasli-SoC' if bench.soc else 'Kasli'}, steps of {bench.mu * 1e9:g} ns"
    yield "PMT", f"{bench.counter}, {'an edge counter' if bench.edge_counter else 'a TTL input'}"
    yield "Camera", f"{bench.camera}, exposed by {bench.camera_trigger}" if bench.camera else "none"
    yield "Mains trigger", bench.mains or "none"
    for name, dds in bench.dds.items():
        facts = [f"{dds.chip} at {dds.clock / 1e6:g} MHz"]
        facts += ["synchronised" if dds.synchronised else "not synchronised"]
        facts += [_rf(dds.rf)] + [f"behind {dds.switch}"] * bool(dds.switch)
        yield f"DDS {name}", ", ".join(facts)
    for name, light in bench.light.items():
        lines = [
            f"{line} ({_rf(rf)})" if rf and rf != bench.dds[line].rf else line
            for line, rf in light.items()
        ]
        yield f"Light: {name}", ", ".join(lines)
    if bench.lacks("sigma_light"):
        yield "Light: pump", "by 729 nm and the repumper"
    if bench.active_low:
        yield "Active low", ", ".join(sorted(bench.active_low))
    yield "Global beam", _beam(bench.global_beam)
    for ion, beam in enumerate(bench.addressed):
        aim = f"aimed by {', '.join(bench.address_bits)}" if bench.address_bits else f"on ion {ion}"
        yield "Addressed beam", f"{_beam(beam)}, {aim}"


def _rf(rf: Rf) -> str:
    return f"{rf.frequency / 1e6:g} MHz, amplitude {rf.amplitude:g}, {rf.attenuation:g} dB"


def _beam(beam: Beam) -> str:
    return ", then ".join(f"{aom.passes:+d} × {' and '.join(aom.dds)}" for aom in beam.aoms)


def _row(value: Value) -> tuple[str, str, str]:
    items = value.value if isinstance(value.value, list) else [value.value]
    words = [f"{item:.7g}" if isinstance(item, float) else f"{item!s:.40}" for item in items]
    text = ", ".join(words[:_MAX_SHOWN] + ["…"] * (len(words) > _MAX_SHOWN))
    age = {"default": "default", "set": "set by hand"}.get(value.source, "")
    if value.age is not None:
        days = value.age / 86400
        age = f"{days:.0f} days" if days > 2 else duration_text(max(value.age, 0))
    return (
        value.name + f" (ions={value.ions})" * bool(value.ions),
        f"{text} {value.unit}" if words else "none",
        age + ", stale" * value.stale + f", not used: it {value.doubt}" * bool(value.doubt),
    )

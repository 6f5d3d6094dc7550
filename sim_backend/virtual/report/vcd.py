"""The light of a run as a Value Change Dump (IEEE 1364), for GTKWave or Surfer."""

import heapq
from collections.abc import Iterator
from operator import itemgetter
from typing import TextIO

from sim_backend.timeline import PMT_GATE, Switch, Tune
from sim_backend.virtual.report.budget import shots
from sim_backend.virtual.report.trace import Trace

_QUANTITIES = ("frequency_mhz", "phase_turns", "amplitude", "attenuation_db")

Change = tuple[int, str, float]


def write_vcd(trace: Trace, file: TextIO) -> None:
    channels = trace.roles["dds"]
    wires = ("shot", *trace.roles["ttl"], PMT_GATE, *channels)
    reals = [f"{channel}_{quantity}" for channel in channels for quantity in _QUANTITIES]
    at_power_on = {f"{channel}_attenuation_db": 255 / 8 for channel in channels}
    spare = {event.line for event in trace.light if isinstance(event, Switch)} - set(wires)
    codes = {name: f"v{index}" for index, name in enumerate((*wires, *sorted(spare), *reals))}

    def line(name: str, value: float) -> str:
        return f"r{value:.12g} {codes[name]}\n" if name in reals else f"{int(value)}{codes[name]}\n"

    file.write("$version iontomo virtual core $end\n$timescale 1 ns $end\n")
    file.write("$scope module light $end\n")
    for name, code in codes.items():
        kind = "real 64" if name in reals else "wire 1"
        file.write(f"$var {kind} {code} {'_'.join(name.split())} $end\n")
    file.write("$upscope $end\n$enddefinitions $end\n#0\n$dumpvars\n")
    file.writelines(line(name, at_power_on.get(name, 0)) for name in codes)
    file.write("$end\n")
    now_mu = 0
    for time_mu, name, value in heapq.merge(_light(trace), _shots(trace), key=itemgetter(0)):
        if time_mu > now_mu:
            now_mu = time_mu
            file.write(f"#{now_mu}\n")
        file.write(line(name, value))


def _light(trace: Trace) -> Iterator[Change]:
    for event in trace.light:
        if isinstance(event, Switch):
            yield event
        elif isinstance(event, Tune):
            yield event.time_mu, f"{event.channel}_frequency_mhz", event.ftw * 1000 / 2**32
            yield event.time_mu, f"{event.channel}_phase_turns", event.pow / 2**16
            yield event.time_mu, f"{event.channel}_amplitude", event.asf / 0x3FFF
        else:
            yield event.time_mu, f"{event.channel}_attenuation_db", (255 - event.att_mu) / 8


def _shots(trace: Trace) -> list[Change]:
    """High during each DMA playback but for its last nanosecond, so that neighbours stay apart."""
    changes: list[Change] = []
    for start_mu, duration_mu, _, _ in shots(trace) if trace.playbacks else ():
        changes += [(start_mu, "shot", 1), (start_mu + max(duration_mu - 1, 1), "shot", 0)]
    return sorted(changes)

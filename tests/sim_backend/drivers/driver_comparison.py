"""Run by ARTIQ's interpreter: prints where the simulated drivers differ from the real ones.

The real drivers run as Python, with the RTIO system calls caught.
"""

import importlib
import inspect
import json
from pathlib import Path

import numpy as np
from artiq.experiment import set_time_manager
from artiq.master.worker_db import DeviceManager

from iontomo.pulses import table
from iontomo.standalone.lab import DeviceDB
from iontomo.standalone.simulator import chosen_trap, sim_db
from sim_backend.drivers.core import Cursor
from sim_backend.timeline import Tune

DEVICES = ["core", "core_dma", "ttl_cooling", "ttl_mains", "pmt", "camera", "urukul0_cpld"]
DEVICES += ["dds_global", "ad9912"]
#: What the simulated core offers to the other simulated drivers.
OWN = {"submit", "play", "flush", "switch", "has_input"}
CALLS = [
    ("ttl_cooling", "on"),
    ("ttl_cooling", "set_o", False),
    ("ttl_cooling", "pulse_mu", 123),
    ("ttl_cooling", "pulse", 1.2346e-6),
    ("ttl_mains", "input"),
    ("pmt", "set_config", True, False, False, True),
    ("pmt", "gate_rising_mu", 5000),
    ("pmt", "gate_rising", 1e-6),
    ("camera", "setup_roi", 1, 2, 3, 4, 5),
    ("camera", "gate_roi", 3),
    ("urukul0_cpld", "get_att_mu"),
    ("dds_global", "set_att_mu", 200),
    ("dds_global", "set_mu", np.int32(858993459), 1000, 77),
    ("dds_global", "set_mu", np.int32(858993459), 1000, 77, 1),
    ("dds_global", "set_mu", np.int32(858993459), 1000, 77, 2),
    ("dds_global", "set_mu", np.int32(343597384), 60000, 77, 2, np.int64(1000)),
    ("dds_global", "set", 123.456789e6, 0.37, 0.61),
    ("dds_global", "frequency_to_ftw", 80.0000003e6),
    ("dds_global", "turns_to_pow", -0.123456),
    ("dds_global", "amplitude_to_asf", 0.33333),
    ("ad9912", "set_att_mu", 200),
    ("core", "seconds_to_mu", 3e-6),
    ("core", "mu_to_seconds", 3000),
]


def devices(backend):
    path, trap = Path("device_db.py"), chosen_trap("nominal", {}, 0)
    device_db = sim_db(path, trap) if backend == "sim" else DeviceDB(path)
    entries = device_db.get_device_db()
    module = entries["urukul0_ch0"]["module"].replace("ad9910", "ad9912")
    arguments = {"chip_select": 7, "cpld_device": "urukul0_cpld", "pll_n": 8}
    entries["ad9912"] = {
        "type": "local",
        "module": module,
        "class": "AD9912",
        "arguments": arguments,
    }
    manager = DeviceManager(device_db)
    return {name: manager.get(name) for name in DEVICES}


def parameters(method):
    return [
        (p.name, None if p.default is p.empty else int(p.default))
        for p in inspect.signature(method).parameters.values()
    ]


def signatures(real, simulated):
    for name, device in simulated.items():
        for method, member in inspect.getmembers(device, inspect.ismethod):
            if not method.startswith("_") and method not in OWN:
                ours, theirs = parameters(member), parameters(getattr(real[name], method))
                further_are_optional = all(d is not None for _, d in theirs[len(ours) :])
                yield f"{name}.{method}", ours == theirs[: len(ours)] and further_are_optional


def behaviour(real, simulated):
    cursor, events = Cursor(1e-9), []
    set_time_manager(cursor)
    real["core"].run = lambda function, a, k: function.artiq_embedded.function(*a, **k)
    for name in ("ttl", "spi2", "edge_counter", "grabber"):
        module = importlib.import_module(f"artiq.coredevice.{name}")
        module.rtio_output = lambda target, data: events.append((cursor.now_mu, target, int(data)))
        module.rtio_input_data = lambda channel: 0
    core = simulated["core"]
    for name, method, *arguments in CALLS:
        events.clear()
        core.recording = []
        cursor.now_mu = core.cursor.now_mu = 1_500_000_003
        with np.errstate(over="ignore"):
            theirs = getattr(real[name], method)(*arguments)
        ours = getattr(simulated[name], method)(*arguments)
        same = ours == theirs and core.cursor.now_mu == cursor.now_mu
        for tune in (event for event in core.recording if isinstance(event, Tune)):
            update = real[name].cpld.io_update.target_o
            index = next(i for i, event in enumerate(events) if event[1] == update)
            words = events[index - 3][2], events[index - 1][2]
            same &= tune.time_mu == events[index][0]
            same &= words == (tune.asf << 16 | tune.pow, tune.ftw)
        yield f"{name}.{method}{tuple(arguments)}", bool(same)

    events.clear()
    cursor.now_mu = 0
    real["dds_global"].set_mu(np.int32(1 << 16), 0, 0, 2, np.int64(0))
    phase_computed_at = events[7][2] & 0xFFFF
    measured = len(events), cursor.now_mu, events[10][0] - phase_computed_at
    yield "table", measured == (*table.WRITES[table.TUNE][:2], table.TUNE_LATENCY_MU)
    update = real["dds_global"].cpld.io_update.target_o
    for operation, call in {
        table.TUNE: lambda: real["dds_global"].set_mu(np.int32(1), 0, 0, 2, np.int64(0)),
        table.RETUNE: lambda: real["dds_global"].set_mu(np.int32(1), 0, 0, 0, np.int64(0)),
        table.TUNE_AD9912: lambda: real["ad9912"].set_mu(np.int64(1), 0),
        table.ATTENUATE: lambda: real["dds_global"].set_att_mu(3),
    }.items():
        events.clear()
        cursor.now_mu = 0
        call()
        effect_mu = next((event[0] for event in events if event[1] == update), cursor.now_mu)
        measured = len(events), -(-cursor.now_mu // 8) * 8, effect_mu
        yield f"write {operation}", measured == table.WRITES[operation]


if __name__ == "__main__":
    pair = devices("hardware"), devices("sim")
    print(json.dumps({**dict(signatures(*pair)), **dict(behaviour(*pair))}))

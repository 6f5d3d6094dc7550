"""Lists what users' programs can rely on, one line for each name, parameter, flag and key.

`python -m tests.releases.surface LAB ARTIQ_PYTHON > surface.txt` pins a release, from the lab
folder that its `iontomo init` wrote. A later release may add lines, and must lose none.
"""

import dataclasses
import inspect
import json
import os
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import h5py

#: Each module's public names. None stands for its `__all__`.
MODULES = {
    "analysis": None,
    "iontomo.arguments": ["ask_bell_measurement", "ask_process", "ask_waits", "waits"],
    "iontomo.calibrating.experiment": ["Calibrator"],
    "iontomo.calibrating.steps": ["GROUPS", "NEEDS"],
    "iontomo.calibration": ["MAX_IONS"],
    "iontomo.campaign": None,
    "iontomo.cli": None,
    "iontomo.experiment": None,
    "iontomo.gates": None,
    "iontomo.protocols": None,
    "iontomo.waits": [
        *("DCRT_POINTS", "DECAY_POINTS", "RAMSEY_POINTS", "SCAN_POINTS"),
        *("dcrt_waits", "decay_waits", "fittable", "ramsey_waits", "scan_waits"),
    ],
    "sim_backend": None,
    "sim_backend.profile": None,
    "sim_backend.standin": ["register"],
    "sim_backend.timeline": ["Attenuate", "Switch", "Tune"],
    "sim_backend.trap": None,
    "sim_backend.virtual": None,
}
#: Short runs of every experiment that leaves a result.
RUNS = {
    "dcqd": ["dcqd", "process=x", "shots=100"],
    "pauli": ["dcqd", "process=y", "diagonal=true", "shots=100"],
    "gm": ["gm", "process=z", "shots=1000"],
    "sqpt": ["sqpt", "process=rx(pi/2)", "readout=pmt"],
    "dcrt": ["dcrt", "points=40", "shots=100"],
    "ramsey": ["ramsey", "shots=100"],
    "decay": ["decay", "shots=100"],
    "scan": ["scan", "points=8", "shots=50"],
    "calibrate": ["calibrate", "ions=2", "shots=30"],
}
_OURS = ("analysis", "iontomo", "sim_backend")


def python_names():
    for module_name, names in MODULES.items():
        module = import_module(module_name)
        for name in names or module.__all__:
            if hasattr(module, name):
                yield from _described(f"{module_name}.{name}", getattr(module, name))
    yield from (f"trap key {key}" for key, _ in import_module("sim_backend.profile").load_profile())
    steps = import_module("iontomo.calibrating.steps")
    yield from (f"calibration step {name}" for name in (*steps.GROUPS, *steps.NEEDS))


def _described(path, value):
    yield path
    if inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, Exception)):
        yield from _parameters(path, value)
    if inspect.isclass(value):
        own = [base for base in value.__mro__ if base.__module__.startswith(_OURS)]
        for name in {name for base in own for name in vars(base) if name[0] != "_"}:
            if not name.startswith("model_"):  # pydantic's
                yield from _described(f"{path}.{name}", inspect.getattr_static(value, name))
    elif isinstance(value, classmethod):
        yield from _parameters(path, value.__func__)


def _parameters(path, function):
    """Callers rely on a parameter's name and place, and on being able to leave it out."""
    required = []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        where = "" if parameter.kind == parameter.KEYWORD_ONLY else f" at {place}"
        yield f"{path}({parameter.name}{where})"
        if parameter.default is parameter.empty:
            required.append(parameter.name)
    yield f"{path} needs {' '.join(required)}".strip()


def attributes(path, value, depth=2):
    """Those of a result, and of the objects that it holds, wherever their classes live."""
    if not type(value).__module__.startswith(_OURS) or not depth:
        return
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    for name in {*dir(value), *(field.name for field in fields)}:
        if name[0] != "_":
            yield f"attribute {path}.{name}"
            if name not in ("record", "counts"):
                yield from attributes(f"{path}.{name}", getattr(value, name), depth - 1)


def flags():
    from typer.main import get_command

    from iontomo.cli import _application

    for name, command in get_command(_application()).commands.items():
        for place, parameter in enumerate(command.params):
            for option in parameter.opts:
                yield f"iontomo {name} {option if option[0] == '-' else f'argument {place}'}"


def keys(path, value):
    """The keys of JSON data, at every depth."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from keys(f"{path}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from keys(f"{path}[]", item)


def command(*arguments, python=sys.executable):
    """The JSON that a command prints in this folder."""
    root = str(Path(import_module("iontomo").__file__).parents[1])
    done = subprocess.run(
        [python, "-m", "iontomo", *arguments, "--json"],
        env={**os.environ, "PYTHONPATH": root},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def run(name):
    """What one of `RUNS` prints in this lab folder, and its lines."""
    import analysis

    options = ("--seed", "1", "--bootstrap", "20", "-o", f"{name}.h5")
    printed = command("run", *RUNS[name], *options)
    lines = {*keys(f"{name}: json ", printed)}
    with h5py.File(f"{name}.h5") as file:
        # Which scans a calibration plays is its own affair.
        names = [n for n in file["datasets"] if not n.startswith("iontomo.scan") or "scan0." in n]
    lines |= {f"{name}: dataset {dataset}" for dataset in names}
    if Path("dataset_db.json").exists():
        lines |= {f"{name}: kept {key}" for key in json.loads(Path("dataset_db.json").read_text())}
    result = analysis.analyze(f"{name}.h5", bootstrap=0)
    lines |= {f"{name}: {line}" for line in attributes("result", result)}
    settings = {key: value for key, value in result.record.settings.items() if key != "faults"}
    return printed, lines | {*keys(f"{name}: settings ", settings)}


def planned():
    return {*keys("plan: json ", command("plan", "x", "--uncertainty", "0.05"))}


def timed(artiq_python):
    return {*keys("timing: json ", command("timing", "sqpt", "shots=1", python=artiq_python))}


def main(lab, artiq_python):
    import_module("sim_backend.standin").register()
    lines = {*python_names(), *flags()}
    for name in (*RUNS, "plan", "paper", "timing"):
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(shutil.copytree(lab, folder, dirs_exist_ok=True))
            if name == "paper":
                lines |= {*keys("paper: json ", command("paper", "--seed", "1"))}
            elif name == "timing":
                lines |= timed(artiq_python)
            else:
                lines |= planned() if name == "plan" else run(name)[1]
            os.chdir(lab)
    print("\n".join(sorted(lines)))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2])

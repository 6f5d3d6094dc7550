"""docs/reference.md lists the commands, names and JSON keys that exist, and no others."""

import inspect
import json
import re
from importlib import import_module

import pytest
from typer.main import get_command

import analysis
from analysis.data.record import FORMAT_VERSION
from iontomo.cli import _application
from iontomo.cli.status import status
from tests.real_artiq import ROOT, artiq_python, needs_artiq
from tests.reference import SECTIONS, code, listed, options
from tests.support import iontomo

HEADINGS = list(SECTIONS)
MODULES = [code(h)[0] for h in HEADINGS[HEADINGS.index("Python") + 1 : HEADINGS.index("JSON")]]
NEWEST_FORMAT = ROOT / f"tests/formats/v{FORMAT_VERSION}"
#: How the headings name the experiment that wrote each stored file.
STORED = {"pauli": "dcqd diagonal=true"} | {
    name: name
    for name in ("dcqd", "sqpt", "gate_error", "dcrt", "ramsey", "decay", "scan", "calibrate")
}


def keys_of(experiment):
    headings = [heading for heading in SECTIONS if experiment in code(heading)]
    return listed("Every result").union(*map(listed, headings))


def test_the_commands_and_their_options():
    assert options(SECTIONS["Commands"]) == {
        f"iontomo {name} {option}"
        for name, command in get_command(_application()).commands.items()
        for parameter in command.params
        for option in parameter.opts
        if option.startswith("--")
    }


@pytest.mark.parametrize("name", MODULES)
def test_the_names_of_a_module_and_their_parameters(name):
    module = import_module(name)
    calls = dict(re.match(r"(\w+)(.*)", call).groups() for call in listed(f"`{name}`"))
    assert set(calls) == set(module.__all__)
    for function, written in calls.items():
        if written:
            signature = inspect.signature(getattr(module, function))
            bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
            # Optional parameters at the end may be left out, which keeps them private.
            required = sum(p.default is p.empty for p in bare)
            ends = range(required, len(bare) + 1)
            assert written in [str(inspect.Signature(bare[:end])) for end in ends], function


@pytest.mark.parametrize("name", STORED)
def test_the_keys_of_a_result(name):
    result = analysis.analyze(NEWEST_FORMAT / f"{name}.h5", bootstrap=0)
    assert set(json.loads(result.to_json())) == keys_of(STORED[name])


def test_the_keys_that_a_run_adds():
    printed = json.loads(iontomo("run", "sqpt", "--bootstrap", 0, "--json").stdout)
    assert set(printed) - keys_of("sqpt") == listed("Added by `iontomo run`")


@needs_artiq
def test_the_keys_of_a_timing_report(tmp_path):
    done = artiq_python("-m", "iontomo", "timing", "sqpt", "shots=1", "--json", cwd=tmp_path)
    assert set(json.loads(done.stdout)) == listed("`iontomo timing`")


def test_the_keys_of_the_status(capsys):
    status(as_json=True)
    assert set(json.loads(capsys.readouterr().out)) == listed("`iontomo status`")

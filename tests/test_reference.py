"""docs/reference.md lists the commands, names and JSON keys that exist, and no others."""

import inspect
import json
import re
from importlib import import_module

import pytest

import analysis
from analysis.data.record import FORMAT_VERSION
from iontomo.cli.status import status
from tests.real_artiq import ROOT
from tests.releases import surface

TEXT = (ROOT / "docs/reference.md").read_text("utf-8")
SECTIONS = dict(re.findall(r"^#+ (.*)\n((?:(?!#).*\n)*)", TEXT, re.MULTILINE))
PINNED = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/releases/v*/surface.txt"))
NEWEST_FORMAT = ROOT / f"tests/formats/v{FORMAT_VERSION}"
#: How the headings name the experiment that wrote each stored file.
STORED = {"pauli": "dcqd diagonal=true"} | {
    name: name
    for name in ("dcqd", "sqpt", "gate_error", "dcrt", "ramsey", "decay", "scan", "calibrate")
}


def code(text):
    return re.findall(r"`([^`]+)`", text)


def rows(heading):
    lines = [line for line in SECTIONS[heading].splitlines() if line.startswith("| `")]
    return [line[2:-2].split(" | ") for line in lines]


def listed(heading):
    return {name for row in rows(heading) for name in code(row[0])}


def keys_of(experiment):
    headings = [heading for heading in SECTIONS if experiment in code(heading)]
    return listed("Every result").union(*map(listed, headings))


def pinned_keys(command):
    """Those of the releases, to which tests/releases/ holds today's output."""
    return set(re.findall(rf"^{command}: json \.(\w+)$", PINNED, re.MULTILINE))


def test_the_commands_and_their_options():
    documented = {
        f"{' '.join(code(row[0])[0].split()[:2])} {option}"
        for row in rows("Commands")
        if row[0].startswith("`iontomo ")
        for option in code(row[2])
    }
    assert documented == {flag for flag in surface.flags() if " --" in flag}


@pytest.mark.parametrize("name", surface.MODULES)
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


def test_no_other_module_is_listed():
    python = TEXT[TEXT.index("## Python") : TEXT.index("## JSON")]
    assert set(re.findall(r"^### `(.*)`", python, re.MULTILINE)) == set(surface.MODULES)


@pytest.mark.parametrize("name", STORED)
def test_the_keys_of_a_result(name):
    result = analysis.analyze(NEWEST_FORMAT / f"{name}.h5", bootstrap=0)
    assert set(json.loads(result.to_json())) == keys_of(STORED[name])


def test_the_keys_that_a_run_adds():
    assert pinned_keys("dcqd") - keys_of("dcqd") == listed("Added by `iontomo run`")


@pytest.mark.parametrize("command", ["plan", "paper", "timing"])
def test_the_keys_of_a_command(command):
    assert listed(f"`iontomo {command}`") == pinned_keys(command)


def test_the_keys_of_the_status(capsys):
    status(as_json=True)
    assert set(json.loads(capsys.readouterr().out)) == listed("`iontomo status`")

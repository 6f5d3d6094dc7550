"""Reads the tables of docs/reference.md."""

import re

from tests.real_artiq import ROOT


def sections(text):
    return dict(re.findall(r"^#+ (.*)\n((?:(?!#).*\n)*)", text, re.MULTILINE))


SECTIONS = sections((ROOT / "docs/reference.md").read_text("utf-8"))


def code(text):
    return re.findall(r"`([^`]+)`", text)


def rows(section):
    return [line[2:-2].split(" | ") for line in section.splitlines() if line.startswith("| `")]


def listed(heading):
    return {name for row in rows(SECTIONS[heading]) for name in code(row[0])}


def options(section):
    """Such as "iontomo run --seed"."""
    return {
        f"{' '.join(code(row[0])[0].split()[:2])} {option}"
        for row in rows(section)
        if row[0].startswith("`iontomo ")
        for option in code(row[2])
    }


def shown_names(text):
    """Every option, Python name, parameter and JSON key, after what it belongs to."""
    commands, rest = text.split("## Python\n")
    names = options(commands)
    for heading, section in sections(rest).items():
        for entry in (entry for row in rows(section) for entry in code(row[0])):
            name, _, parameters = entry.partition("(")
            for owner in code(heading) or [heading]:
                names.add(f"{owner} {name}")
                words = re.findall(r"(?:^|, )(\w+)", parameters)
                names |= {f"{owner} {name} {word}" for word in words}
    return names

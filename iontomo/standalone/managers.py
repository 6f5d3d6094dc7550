"""What a master gives an experiment, for running one without it: arguments, datasets, scheduler."""

import difflib
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py

from analysis.errors import InputError
from analysis.output import replacing
from iontomo.interfaces import Processor

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class ArgumentManager:
    """Reads arguments from text, and holds them to the limits that the dashboard would."""

    def __init__(self, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
        self._given = given
        self._defaults = defaults
        self._asked: list[str] = []

    def get(self, key: str, processor: Processor, group: Any, tooltip: Any) -> Any:
        self._asked.append(key)
        description = processor.describe()
        if key in self._given:
            return _read(key, str(self._given[key]).strip(), processor)
        if key in self._defaults:
            return self._defaults[key]
        if "default" not in description:
            raise InputError(f"The argument {key} has no default. Give it as {key}=VALUE.")
        return processor.default()

    def refuse_unknown(self) -> None:
        for key in self._given.keys() - set(self._asked):
            close = difflib.get_close_matches(key, self._asked, n=1)
            hint = f"Did you mean {close[0]}? " if close else ""
            raise InputError(
                f"This experiment has no argument {key!r}. {hint}It takes {', '.join(self._asked)}."
            )


def _read(key: str, text: str, processor: Processor) -> Any:
    description = processor.describe()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":  # as artiq_run wants strings
        text = text[1:-1]
    match description["ty"]:
        case "StringValue":
            return text
        case "BooleanValue" | "EnumerationValue":
            choices = {str(choice).lower(): choice for choice in description.get("choices", ())}
            if text.lower() not in (choices or _BOOLEANS):
                listed = ", ".join(choices or ("true", "false"))
                raise InputError(f"{key} is {text!r}. Choose from {listed}.")
            return (choices or _BOOLEANS)[text.lower()]
        case "NumberValue":
            return _number(key, text, processor)
    raise InputError(f"{key} is a {description['ty']}, which needs artiq_run or the dashboard.")


def _number(key: str, text: str, processor: Processor) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{key} is {text!r}, not a number. Values are in SI units.")
    if processor.process(number) != number:
        raise InputError(f"{key} is {text}, but must be a whole number.")
    low, high = (processor.describe().get(limit) for limit in ("min", "max"))
    if low is not None and number < low:
        raise InputError(f"{key} is {text}, but must be at least {low}.")
    if high is not None and number > high:
        raise InputError(f"{key} is {text}, but must be at most {high}.")
    return processor.process(number)


class DatasetManager:
    """Datasets in memory. `stored` is what earlier runs kept, and `kept` what this one keeps."""

    def __init__(self, stored: Mapping[str, Any], on_broadcast: Callable[[str, Any], None]) -> None:
        self.archived: dict[str, Any] = {}
        self.kept: dict[str, Any] = {}
        self._values = dict(stored)
        self._on_broadcast = on_broadcast
        #: Is given `kept` whenever that should reach the disk.
        self.on_save: Callable[[Mapping[str, Any]], object] = lambda kept: None

    def save(self) -> None:
        self.on_save(self.kept)

    def names(self) -> set[str]:
        return {*self._values}

    def set(
        self, key: str, value: Any, metadata: Any, broadcast: bool, persist: bool, archive: bool
    ) -> None:
        self._values[key] = value
        if archive:
            self.archived[key] = value
        if persist:
            self.kept[key] = value
        if broadcast:
            self._on_broadcast(key, value)

    def get(self, key: str, archive: bool = False) -> Any:
        return self._values[key]

    def mutate(self, key: str, index: Any, value: Any) -> None:
        self._values[key][index] = value

    def append_to(self, key: str, value: Any) -> None:
        self._values[key].append(value)

    def write_hdf5(self, path: Path) -> None:
        """Write the layout of ARTIQ's result files, whole or not at all."""
        with replacing(path) as stream, h5py.File(stream, "w") as file:
            file.create_group("archive")
            file.create_group("datasets").update(self.archived)


class Scheduler:
    """A queue of one. Setting `stopping` asks the run to end, as the dashboard can."""

    rid = 0

    def __init__(self, journal_folder: Path) -> None:
        self.journal_folder = journal_folder
        self.stopping = False

    def check_pause(self) -> bool:
        return self.stopping

    def pause(self) -> None:
        from artiq.experiment import TerminationRequested

        if self.stopping:
            raise TerminationRequested


class NoDashboard:
    """The client control broadcast, with no client to hear it."""

    def issue(self, service: str, *args: Any, **kwargs: Any) -> None:
        pass

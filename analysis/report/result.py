"""What every analysis returns, and the outputs that all results share."""

import html
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.data.record import Record
from analysis.output import csv_text, printable, write_text
from analysis.report.page import Section, Table, render_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The keys that describe a run or test its fit. They outlast a withheld result, as do all that
#: end in `p_value`.
_DIAGNOSTICS = frozenset(
    {"shots", "configurations", "qubits", "target", "target_diagonal", "basis", "paulis", "waits"}
    | {"lengths", "period", "converged", "bootstrap", "unconverged_resamples", "log_likelihood"}
    | {"corrections", "false_alarm_rate", "non_markovian", "decay_shape"}
)


class Result(ABC):
    """An analysed run. A subclass (a dataclass will do) supplies the three attributes below.

    Whether its numbers are shown is decided here, for every output: a subclass gives them in
    `values` and `headline`, and says in `doubts` what speaks against them.
    """

    title: str
    notices: tuple[str, ...]  #: warnings and remarks in whole sentences
    record: Record | None  #: None for a counts table

    @abstractmethod
    def values(self) -> dict[str, Any]:
        """The numbers as JSON data, with None for what is not known."""

    @abstractmethod
    def headline(self) -> list[tuple[str, str]]:
        """The headline values as (label, formatted value), for the terminal and the page."""

    @abstractmethod
    def figure(self) -> "Figure":
        """The main picture. Start it with `new_figure`."""

    def doubts(self) -> tuple[str, ...]:
        """Why the numbers cannot be relied on, in whole sentences."""
        return ()

    def figures(self) -> dict[str, "Figure"]:
        """Every picture of the report, by caption."""
        return {self.title: self.figure()}

    def tables(self) -> list[Table]:
        """Tables that the terminal and the page show below `rows`."""
        return []

    def details(self) -> list[Section]:
        """Sections that only the page shows."""
        return []

    @property
    def simulated(self) -> bool:
        return self.record is not None and self.record.simulated

    @property
    def causes(self) -> tuple[str, ...]:
        """Why the result is not `ok`. Bad counts explain whatever the fit then doubts."""
        untrusted = self.record and self.record.settings.get("untrusted")
        return (str(untrusted),) if untrusted else self.doubts()

    @property
    def ok(self) -> bool:
        return not self.causes

    @property
    def withheld(self) -> bool:
        """Whether the outputs show the `causes` in place of the numbers."""
        return not self.ok

    @property
    def all_notices(self) -> tuple[str, ...]:
        """The `causes`, and then the other notices."""
        return tuple(dict.fromkeys((*self.causes, *self.notices)))

    def summary(self) -> dict[str, Any]:
        """`ok` and the `values`, of which a withheld result keeps only its diagnostics."""
        values = self.values()
        if self.withheld:
            kept = _DIAGNOSTICS | {key for key in values if key.endswith("p_value")}
            values = {key: value if key in kept else None for key, value in values.items()}
        return {"ok": self.ok, **values}

    def rows(self) -> list[tuple[str, str]]:
        if self.withheld:
            return [("Result", "withheld"), *(("Cause", cause) for cause in self.causes)]
        return self.headline()

    def shown_tables(self) -> list[Table]:
        return [] if self.withheld else self.tables()

    def remarks(self) -> tuple[str, ...]:
        """The notices that `rows` does not show already."""
        return tuple(n for n in self.all_notices if not (self.withheld and n in self.causes))

    @property
    def heading(self) -> str:
        """The title, marked if the data are simulated."""
        return f"{self.title} (simulated)" if self.simulated else self.title

    def new_figure(self, width: float = 8.0, height: float = 4.0) -> "Figure":
        """An empty figure of that size in inches, marked if simulated or withheld."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(width, height), layout="constrained")
        marks = ["result withheld"] * self.withheld + ["simulated data"] * self.simulated
        if marks:
            colour = "C3" if self.withheld else "0.4"
            figure.supxlabel("; ".join(marks), x=0.99, ha="right", color=colour, fontsize=9)
        return figure

    def to_json(self, extra: dict[str, Any] | None = None) -> str:
        """`summary`, the title, the notices and `extra` as one strict JSON object."""
        return json.dumps(_plain(self._document() | (extra or {})), allow_nan=False)

    def to_csv(self) -> str:
        """The values of `to_json`, one a row, under names such as ``chi_real.0.3``."""
        return csv_text([("quantity", "value"), *_flatten(_plain(self._document()))])

    def save_json(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        write_text(path, self.to_json() + "\n", overwrite=overwrite)

    def save_csv(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        write_text(path, self.to_csv(), overwrite=overwrite)

    def report(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write one self-contained HTML page."""
        sections = [
            Section("Result", tables=[Table(self.rows()), *self.shown_tables()]),
            Section("Figures", figures=self.figures()),
            *([] if self.withheld else self.details()),
        ]
        if self.record is not None:
            sections.append(Section("Run settings", tables=[_settings(self.record)]))
        page = render_page(self.title, sections, notices=self.remarks(), simulated=self.simulated)
        write_text(path, page, overwrite=overwrite)

    def __str__(self) -> str:
        rows = self.rows()
        width = max((len(label) for label, _ in rows), default=0)
        lines = [f"{label:{width}}  {value}" for label, value in rows]
        notices = [f"Notice: {notice}" for notice in self.remarks()]
        return "\n".join(map(printable, [self.heading, *lines, *notices]))

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return f"<pre>{html.escape(str(self))}</pre>"

    def _document(self) -> dict[str, Any]:
        simulated = None if self.record is None else self.record.simulated
        about = {"title": self.title, "simulated": simulated, "notices": self.all_notices}
        return self.summary() | about


def _settings(record: Record) -> Table:
    values = {
        "experiment": record.experiment,
        "process": record.process,
        "readout": record.readout,
        "ions": record.ions,
        "thresholds": ", ".join(f"{value:g}" for value in record.thresholds),
        **{name: value for name, value in record.settings.items() if name != "notices"},
    }
    return Table([(name, str(value)) for name, value in _flatten(values, lists=False)])


def _plain(value: Any) -> Any:
    """JSON data from numpy values. JSON has no NaN or infinity, so those become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _flatten(value: Any, name: str = "", *, lists: bool = True) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) or (lists and isinstance(value, list)):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flatten(item, f"{name}.{key}" if name else str(key), lists=lists)
    else:
        yield name, value

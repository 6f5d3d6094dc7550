"""A result on the terminal."""

import sys
from collections.abc import Container
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from analysis.output import printable
from analysis.report import page

if TYPE_CHECKING:
    from analysis.report.result import Result


def show(
    result: "Result", as_json: bool, extra: dict[str, Any] | None = None, told: Container[str] = ()
) -> None:
    """Print the result, or one JSON object with `extra` merged in, and the notices not `told`."""
    if as_json:
        print(result.to_json(extra))
    else:
        _show_tables(result)
    for notice in result.all_notices if as_json else result.remarks():
        if notice not in told:
            show_notice(notice)


def show_notice(notice: str) -> None:
    print(f"Notice: {printable(notice)}", file=sys.stderr)


def _show_tables(result: "Result") -> None:
    console = Console()
    console.print(_text(result.heading, "bold"))
    headline = Table.grid(padding=(0, 2))
    for label, value in result.rows():
        headline.add_row(_text(label, "cyan"), _text(value))
    console.print(headline)
    for table in result.shown_tables():
        show_table(table)


def show_table(table: page.Table) -> None:
    console = Console()
    grid = Table(box=box.SIMPLE_HEAD, show_header=bool(table.header), show_edge=False)
    for heading in table.header:
        grid.add_column(_text(heading), overflow="fold")
    for label, *cells in table.rows:
        grid.add_row(_text(label, "cyan"), *map(_text, cells))
    console.print()
    console.print(_text(table.caption, "bold"))
    console.print(grid)


def _text(text: str, style: str = "") -> Text:
    """Unlike a string, a `Text` is never read as markup."""
    return Text(printable(text), style=style)

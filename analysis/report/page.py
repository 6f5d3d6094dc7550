"""A self-contained HTML page made of sections of text, tables and figures.

Every string is escaped, and the page runs no script and loads nothing.
"""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 130


@dataclass(frozen=True)
class Table:
    """Rows of formatted text. The first cell of a row is its label."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    caption: str = ""


@dataclass(frozen=True)
class Section:
    """A heading, then paragraphs, tables, figures (by caption) and links (text: relative path)."""

    heading: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[Table] = ()
    figures: Mapping[str, "Figure"] = field(default_factory=dict)
    links: Mapping[str, str] = field(default_factory=dict)


def render_page(
    title: str, sections: Sequence[Section], *, notices: Sequence[str] = (), simulated: bool = False
) -> str:
    """The page as text. Save it with `analysis.output.write_text`."""
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["png"] = _png
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.render(title=title, sections=sections, notices=notices, simulated=simulated)


def _png(figure: "Figure") -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()

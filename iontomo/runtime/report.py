"""What a run tells whoever started it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from analysis import Result


@dataclass
class RunReport:
    """It grows as the run goes on, so it is also there after a failure."""

    journals: list[Path] = field(default_factory=list)
    #: About the run's settings. They are stored with its shots.
    notices: list[str] = field(default_factory=list)
    timeline_seconds: float = 0.0
    result: "Result | None" = None  #: None until the shots have been analysed
    #: False for a lab's experiment with an analysis of its own.
    expects_result: bool = False

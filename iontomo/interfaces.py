"""What the sequencer asks of ARTIQ's objects, or of those that stand in for them."""

from typing import Any, Protocol


class Devices(Protocol):
    def get_device(self, key: str) -> Any: ...

    def get_device_db(self) -> dict[str, Any]: ...


class Environment(Devices, Protocol):
    """An experiment, as the way to devices and datasets."""

    def get_dataset(self, key: str, default: Any = ..., archive: bool = ...) -> Any: ...

    def set_dataset(self, key: str, value: Any, **options: Any) -> None: ...

    def setattr_argument(
        self, key: str, processor: Any, group: str | None, tooltip: str
    ) -> None: ...


class Processor(Protocol):
    """An argument's type, such as `NumberValue`."""

    def describe(self) -> dict[str, Any]: ...

    def default(self) -> Any: ...

    def process(self, x: Any) -> Any: ...


class Scheduler(Protocol):
    rid: int

    def check_pause(self) -> bool: ...

    def pause(self) -> None: ...

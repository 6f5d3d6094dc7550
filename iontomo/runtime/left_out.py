"""What a simulated run gets in place of a device that the simulator does not have.

It takes commands and sends them nowhere. What it answers cannot be used as a value.
"""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from analysis.errors import InputError

#: ARTIQ's compiler looks for these on every object.
_OF_THE_COMPILER = ("artiq_embedded", "kernel_invariants")
_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "matmul")
_USES = (
    *("bool", "int", "float", "complex", "index", "round", "abs", "neg", "pos", "array"),
    *("len", "iter", "contains", "eq", "ne", "lt", "le", "gt", "ge", "bytes"),
    *_OPERATORS,
    *(f"r{operator}" for operator in _OPERATORS),
)
REMEDY = (
    'If its driver reaches nothing but other devices of device_db.py, add "simulate": True to its '
    "entry there."
)


class NeedsDevice(InputError):
    """The experiment cannot do without a device that is left out."""


def entry_for(name: str, real: Mapping[str, Any]) -> dict[str, Any]:
    """The device DB's entry in place of `real`, without its address."""
    entry = {"type": "local", "module": __name__, "arguments": {"name": name}}
    if real["type"] == "local":
        return entry | {"class": "LeftOutDriver"}
    return entry | {"class": "LeftOutController", "port": None}


class NotSimulated:
    """Any part or answer of a device that is left out."""

    def __init__(self, path: str, before_call: Callable[[str], None] = lambda path: None) -> None:
        self._path, self._before_call = path, before_call

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in _OF_THE_COMPILER:
            raise AttributeError(name)
        return vars(self).setdefault(name, self._part(f".{name}"))

    def __getitem__(self, key: Any) -> "NotSimulated":
        return self._part("[…]")

    def __setitem__(self, key: Any, value: Any) -> None:
        pass

    def __call__(self, *_: Any, **__: Any) -> "NotSimulated":
        self._before_call(self._path)
        return self._part("()")

    def __enter__(self) -> "NotSimulated":
        return self

    def __exit__(self, *_: Any) -> None:
        pass

    def __repr__(self) -> str:
        return f"<{self._path}, which is not simulated>"

    def __format__(self, _: str) -> str:
        return repr(self)

    def _part(self, suffix: str) -> Any:
        return NotSimulated(self._path + suffix, self._before_call)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NeedsDevice(
            f"The experiment needs the value of {self._path}, but this run is simulated, and that "
            "device is not. Give it a value of your own where `self.is_simulated()`, or choose "
            "backend=hardware."
        )


for _use in _USES:
    setattr(NotSimulated, f"__{_use}__", NotSimulated._refuse)


class LeftOutController(NotSimulated):
    """As with sipyco's client, every attribute is a function, which a kernel may call too."""

    def __init__(self, dmgr: Any, name: str, **_: Any) -> None:
        super().__init__(name)

    def _part(self, suffix: str) -> Any:
        from artiq.experiment import rpc

        answer = NotSimulated(f"{self._path}{suffix}()")
        return rpc(flags={"async"})(lambda *_, **__: answer)  # a kernel wants no answer


class LeftOutDriver(NotSimulated):
    """A kernel may not call it, because its pulses or its readings would be missing."""

    def __init__(self, dmgr: Any, name: str, **_: Any) -> None:
        super().__init__(name, self._refuse_kernels)
        self._dmgr = dmgr

    def _refuse_kernels(self, path: str) -> None:
        if self._dmgr and getattr(self._dmgr.get("core"), "in_kernel", False):
            raise NeedsDevice(f"A kernel calls {path}, which is not simulated. {REMEDY}")

    def close(self) -> None:
        """The device manager's call."""

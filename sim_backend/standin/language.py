"""Kernels, the timeline, units and exceptions."""

from collections.abc import Callable
from functools import wraps
from types import SimpleNamespace
from typing import Any

__all__ = [
    *("kernel", "rpc", "set_time_manager", "now_mu", "at_mu", "delay_mu", "delay"),
    *("RTIOOverflow", "RTIOUnderflow", "TerminationRequested"),
    *("s", "ms", "us", "ns", "Hz", "kHz", "MHz"),
]

s, ms, us, ns = 1.0, 1e-3, 1e-6, 1e-9
Hz, kHz, MHz = 1.0, 1e3, 1e6

_time_manager: Any = None


class DMAError(Exception):
    pass


class RTIOOverflow(Exception):
    pass


class RTIOUnderflow(Exception):
    pass


class TerminationRequested(Exception):
    pass


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def run_on_core(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self.core.in_kernel:
            return function(self, *args, **kwargs)
        return self.core.run(run_on_core, (self, *args), kwargs)

    vars(run_on_core)["artiq_embedded"] = SimpleNamespace(function=function)
    return run_on_core


def rpc(arg: Any = None, flags: Any = None) -> Any:
    return arg or (lambda function: function)


def set_time_manager(time_manager: Any) -> None:
    global _time_manager
    _time_manager = time_manager


def now_mu() -> int:
    return _time_manager.get_time_mu()


def at_mu(time: int) -> None:
    _time_manager.set_time_mu(time)


def delay_mu(duration: int) -> None:
    _time_manager.take_time_mu(duration)


def delay(duration: float) -> None:
    _time_manager.take_time(duration)

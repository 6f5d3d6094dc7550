"""A core device that compiles, and runs nothing. It needs ARTIQ."""

from typing import Any

from artiq.coredevice import core

from analysis.errors import InputError
from iontomo.devices.kernel import Player

#: The sequencer's kernel depends only on the kinds of its devices, so each is compiled once.
_COMPILED: dict[tuple[type, ...], Any] = {}


class Core(core.Core):
    def precompile(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        player = getattr(function, "__self__", None)
        if type(player) is not Player:
            return super().precompile(function, *args, **kwargs)
        key = self.target_cls, type(player.camera), type(player.trigger), type(player.counter)
        if key not in _COMPILED:
            _COMPILED[key] = super().precompile(function)
        return _COMPILED[key]

    def close(self) -> None:
        """It has no address, and so no connection."""

    def _run_compiled(self, *_: Any) -> None:
        raise InputError("It runs a kernel before run(), which needs a device.")

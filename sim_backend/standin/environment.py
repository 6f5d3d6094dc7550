"""Experiments, their arguments and their datasets."""

from collections.abc import Sequence
from typing import Any

__all__ = [
    *("BooleanValue", "EnumerationValue", "NumberValue", "StringValue"),
    *("EnvExperiment", "HasEnvironment", "NoDefault"),
]


class NoDefault:
    pass


class _Value:
    def __init__(self, default: Any = NoDefault, **description: Any) -> None:
        self._description = {"ty": type(self).__name__, **description}
        if default is not NoDefault:
            self._description["default"] = self.process(default)

    def process(self, x: Any) -> Any:
        return x

    def default(self) -> Any:
        return self._description["default"]

    def describe(self) -> dict[str, Any]:
        return dict(self._description)


class BooleanValue(_Value):
    pass


class StringValue(_Value):
    pass


class EnumerationValue(_Value):
    def __init__(self, choices: Sequence[str], default: Any = NoDefault, **options: Any) -> None:
        super().__init__(default, choices=choices, **options)


class NumberValue(_Value):
    def __init__(self, default: Any = NoDefault, unit: str = "", **options: Any) -> None:
        kind, step = options.get("type", "auto"), options.get("step") or 0.1
        plain = options.get("scale", 1) == 1 and unit in ("", "s", "Hz")
        self._is_int = kind == "int" or (
            kind == "auto" and plain and options.get("precision") == 0 and step == int(step)
        )
        super().__init__(default, unit=unit, **options)

    def process(self, x: Any) -> Any:
        return int(x) if self._is_int else float(x)


class HasEnvironment:
    __device_mgr: Any
    __dataset_mgr: Any
    __argument_mgr: Any

    def __init__(self, managers: Any, *args: Any, **kwargs: Any) -> None:
        """`managers` may be a parent, which shares its own."""
        self.children: list[HasEnvironment] = []
        if isinstance(parent := managers, HasEnvironment):
            managers = parent.__device_mgr, parent.__dataset_mgr, parent.__argument_mgr
            parent.register_child(self)
        self.__device_mgr, self.__dataset_mgr, self.__argument_mgr = managers[:3]
        self.build(*args, **kwargs)

    def register_child(self, child: "HasEnvironment") -> None:
        self.children.append(child)

    def build(self) -> None:
        pass

    def get_argument(self, key: str, processor: Any, group: Any = None, tooltip: Any = None) -> Any:
        return self.__argument_mgr.get(key, processor, group, tooltip)

    def setattr_argument(
        self, key: str, processor: Any = None, group: Any = None, tooltip: Any = None
    ) -> None:
        setattr(self, key, self.get_argument(key, processor, group, tooltip))

    def get_device_db(self) -> dict[str, Any]:
        return self.__device_mgr.get_device_db()

    def get_device(self, key: str) -> Any:
        return self.__device_mgr.get(key)

    def setattr_device(self, key: str) -> None:
        setattr(self, key, self.get_device(key))

    def set_dataset(
        self,
        key: str,
        value: Any,
        *,
        broadcast: bool = False,
        persist: bool = False,
        archive: bool = True,
        **metadata: Any,
    ) -> None:
        self.__dataset_mgr.set(key, value, metadata, broadcast, persist, archive)

    def get_dataset(self, key: str, default: Any = NoDefault, archive: bool = True) -> Any:
        try:
            return self.__dataset_mgr.get(key, archive)
        except KeyError:
            if default is NoDefault:
                raise
            return default


class EnvExperiment(HasEnvironment):
    def prepare(self) -> None:
        pass

    def run(self) -> None:
        raise NotImplementedError

    def analyze(self) -> None:
        pass

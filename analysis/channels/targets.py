"""A target in any of the forms in which people hold a channel."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from analysis.channels.forms import adjoint, from_choi, from_transfer, to_transfer
from analysis.channels.language import parse_process, process_chi, process_qubits
from analysis.channels.pauli import chi_from_kraus
from analysis.errors import InputError

#: Text, a matrix, a list of Kraus operators, or an object of Qiskit or QuTiP.
TargetLike: TypeAlias = Any

_ROUNDING = 1e-6
#: Operators may be typed with three digits, as 0.707.
_TYPED = 2e-3


@dataclass(frozen=True, eq=False)
class Target:
    name: str
    chi: np.ndarray
    text: str | None = None  #: in the process language, if it was given so
    notices: tuple[str, ...] = ()


def as_target(target: TargetLike, qubits: Iterable[int]) -> Target:
    """The target as a process on the first of these numbers of qubits that it fits."""
    sizes = list(qubits)
    if isinstance(target, str):
        needed = process_qubits(parse_process(target))
        chi = process_chi(target, next((size for size in sizes if size >= needed), sizes[-1]))
        return Target(target, chi, target)
    libraries = {str(kind.__module__).partition(".")[0] for kind in type(target).__mro__}
    name = None
    notices: list[str] = []
    if "qiskit" in libraries:
        name, target = "Qiskit object", _from_qiskit(target, notices)
    elif "qutip" in libraries:
        name = "QuTiP object"
    is_choi = "qiskit" in libraries or getattr(target, "issuper", False)
    array = _numbers(target)
    readings = [reading for size in sizes for reading in _readings(array, size)]
    # A 4 × 4 unitary may also be a transfer matrix, but is seldom meant as one.
    for form, chi in sorted(readings, key=lambda reading: reading[0] != "unitary"):
        expected = (form == "Choi matrix") if is_choi else (form == "unitary" or not name)
        if expected and _is_channel(chi):
            return Target(f"the given {name or form}", chi.astype(complex), None, (*notices,))
    side = 2 ** sizes[0]
    raise InputError(
        f"The target must be a process such as 'rx(pi/2)', a {side} × {side} unitary, a list of "
        f"Kraus operators with Σ K†K = 1, an object of Qiskit or QuTiP, or a positive, "
        f"trace-preserving {side**2} × {side**2} χ with trace 1, Choi matrix or Pauli transfer "
        f"matrix. This one{f' has the shape {array.shape} and' if array.size else ''} is none."
    )


def _readings(array: np.ndarray, qubits: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each χ that an array of this shape may stand for."""
    side = 2**qubits
    if array.shape[-2:] == (side, side) and array.ndim <= 3:
        kraus = array.reshape(-1, side, side)
        values, vectors = np.linalg.eigh((adjoint(kraus) @ kraus).sum(axis=0))
        if np.abs(values - 1).max() < _TYPED:
            exact = kraus @ (vectors / np.sqrt(values)) @ adjoint(vectors)
            yield "unitary" if len(kraus) == 1 else "Kraus operators", chi_from_kraus(exact)
    elif array.shape == (side**2, side**2):
        yield "χ", array
        yield "Choi matrix", from_choi(array)
        if np.abs(array.imag).max() < _ROUNDING:
            yield "Pauli transfer matrix", from_transfer(array.real)


def _is_channel(chi: np.ndarray) -> bool:
    return bool(
        np.abs(chi - adjoint(chi)).max() < _ROUNDING
        and np.linalg.eigvalsh(chi).min() > -_ROUNDING
        and np.allclose(to_transfer(chi)[0], np.eye(len(chi))[0], atol=_ROUNDING)
    )


def _numbers(target: Any) -> np.ndarray:
    """The target as an array of finite numbers, which is empty if it is not one."""
    try:
        parts = target if isinstance(target, list | tuple) else None
        array = np.array(_matrix(target) if parts is None else [*map(_matrix, parts)], complex)
    except (TypeError, ValueError):
        return np.empty(0)
    return array if np.isfinite(array).all() else np.empty(0)


def _matrix(value: Any) -> Any:
    if not str(type(value).__module__).startswith("qutip."):
        return value
    import qutip

    if not isinstance(value, qutip.Qobj):
        raise TypeError("not an operator")
    return qutip.to_choi(value).full() if value.issuper else value.full()


def _from_qiskit(target: Any, notices: list[str]) -> np.ndarray:
    """The Choi matrix of a gate, a circuit, an operator or a channel."""
    from qiskit.circuit import Instruction, QuantumCircuit
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Choi

    if (getattr(target, "num_qubits", 0) or 0) > 2:
        raise InputError(f"The target acts on {target.num_qubits} qubits, and the limit is two.")
    try:
        choi = Choi(target)
    except (QiskitError, TypeError, ValueError) as error:
        raise InputError(f"Qiskit cannot turn the target into a channel: {error}") from None
    if choi.num_qubits == 2 and isinstance(target, Instruction | QuantumCircuit):
        notices.append(
            "The target keeps Qiskit's matrix, so Qiskit's qubit 1 is the first qubit here and "
            "its qubit 0 the second. For the other order, give Operator(…).reverse_qargs()."
        )
    return choi.data

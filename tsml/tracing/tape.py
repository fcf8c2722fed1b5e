"""A list of scalar instructions, which gives its values and all their derivatives in one forward pass.

An instruction is an operation on two earlier ones, and is known by its number. Equal instructions are kept once, so a
covariance takes as many as it has distinct entries. The derivatives in the inputs run along the lanes.
"""

import math

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import WIDTH
from tsml.kernels.numba.lanes import formula, kernel, load, spread, store, where
from tsml.kernels.numba.special import Real

# KEEP(a, b) is b where a is not zero, and otherwise 0; DROP is the reverse. LESS and EQUAL give 1 or 0. Those from EXP
# on ignore b.
CONSTANT, INPUT, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MAXIMUM, KEEP, DROP, LESS, EQUAL = range(12)
EXP, EXPM1, LOG, LOG1P, SQRT, TANH, SIN, COS = range(12, 20)
ZERO, ONE = 0, 1  # the numbers of these constants; torch pads with the first

_MOST_INSTRUCTIONS = 2**15  # times sets of lanes; with more, autograd's tensors are as fast
_HASH_BITS = 16
_LOW = 2**32 - 1
_NOTHING = np.array(ZERO)


class Untraceable(Exception):
    """The graph has an operation that the tape lacks, depends on the parameters' values, or is too large."""


@kernel
def _record(operation: int, keys: ndarray, operations: ndarray, operands: ndarray, table: ndarray, size: int) -> int:
    """Replace each key by the number of its instruction. Returns the new size of the tape, or −1 if that is full.

    A key is a constant's bits, an input's position, or a · 2³² + b. `table` holds numbers plus 1, by open addressing.
    """
    for i in range(len(keys)):
        key = keys[i]
        a, b = key >> 32, key & _LOW
        if operation in (MULTIPLY, KEEP) and (a == ZERO or b == ZERO):
            keys[i] = ZERO
        elif (operation == ADD and a == ZERO) or (operation in (MULTIPLY, KEEP) and a == ONE):
            keys[i] = b
        elif (operation in (ADD, SUBTRACT) and b == ZERO) or (operation in (MULTIPLY, DIVIDE, POWER) and b == ONE):
            keys[i] = a
        else:
            if operation in (ADD, MULTIPLY) and a > b:
                key = b << 32 | a
            mixed = np.uint64((key ^ key >> 29) + (operation << 24)) * np.uint64(0x9E3779B97F4A7C15)
            slot = np.int64(mixed >> np.uint64(64 - _HASH_BITS))
            while table[slot] and (operands[table[slot] - 1] != key or operations[table[slot] - 1] != operation):
                slot = (slot + 1) & (len(table) - 1)
            if not table[slot]:
                if size == len(operations):
                    return -1
                operations[size], operands[size] = operation, key
                size += 1
                table[slot] = size
            keys[i] = table[slot] - 1
    return size


@formula
def _apply(operation: int, a: float, b: float) -> tuple[float, float, float]:
    """The value, and its derivatives in a and in b."""
    if operation == ADD:
        return a + b, 1.0, 1.0
    if operation == MULTIPLY:
        return a * b, b, a
    if operation == SUBTRACT:
        return a - b, 1.0, -1.0
    if operation == DIVIDE:
        return a / b, 1.0 / b, -a / (b * b)
    if operation == POWER:
        value = math.pow(a, b)
        return value, b * math.pow(a, b - 1.0) if b != 0 else 0.0, value * math.log(a) if a != 0 else 0.0
    if operation == MAXIMUM:
        return (b, 0.0, 1.0) if a < b else (a, 1.0, 0.0)
    if operation <= DROP:
        return (b, 0.0, 1.0) if (a != 0) == (operation == KEEP) else (0.0, 0.0, 0.0)
    if operation <= EQUAL:
        return 1.0 if (a < b if operation == LESS else a == b) else 0.0, 0.0, 0.0
    if operation <= EXPM1:
        return math.exp(a) if operation == EXP else math.expm1(a), math.exp(a), 0.0
    if operation <= LOG1P:
        return (math.log(a), 1.0 / a, 0.0) if operation == LOG else (math.log1p(a), 1.0 / (1.0 + a), 0.0)
    if operation == SQRT:
        return math.sqrt(a), 0.5 / math.sqrt(a), 0.0
    if operation == TANH:
        return math.tanh(a), 1.0 - math.tanh(a) ** 2, 0.0
    return (math.sin(a), math.cos(a), 0.0) if operation == SIN else (math.cos(a), -math.sin(a), 0.0)


@formula
def _times(partial: float, slopes: Real) -> Real:
    """Their product, in which a zero outweighs what is undefined: what has no effect spoils no derivative."""
    if partial == 0:
        return spread(0.0)
    return partial * slopes if abs(partial) < np.inf else where(abs(slopes) < 1e-300, 0.0, partial * slopes)


@kernel
def _replay(operations: ndarray, operands: ndarray, inputs: ndarray, values: ndarray, slopes: ndarray) -> None:
    """The rows of the constants and the inputs' slopes are filled already."""
    for i in range(len(values)):
        if operations[i] == INPUT:
            values[i] = inputs[operands[i]]
        elif operations[i] != CONSTANT:
            a, b = operands[i] >> 32, operands[i] & _LOW
            values[i], in_a, in_b = _apply(operations[i], values[a], values[b])
            for r in range(0, slopes.shape[1], WIDTH):
                store(slopes, i, r, _times(in_a, load(slopes, a, r)) + _times(in_b, load(slopes, b, r)))


class Tape:
    """Instructions over some inputs.

    Args:
        positions: (m,) of the inputs in the vector that `replay` takes.
        budget: How many instructions may be asked for, repeated ones too, before recording costs more than it saves.

    Attributes:
        positions: As given.
        inputs: The inputs' numbers.
        values: After `replay`, each instruction's value.
        slopes: After `replay`, (instructions, inputs padded to whole lanes) their derivatives.
    """

    def __init__(self, positions: ndarray, budget: int) -> None:
        self.positions = positions
        self._width = max(WIDTH, len(positions) + -len(positions) % WIDTH)
        capacity = _MOST_INSTRUCTIONS * WIDTH // self._width
        self._operations = np.empty(capacity, dtype=np.int8)
        self._operands = np.empty(capacity, dtype=np.int64)
        self._table = np.zeros(2**_HASH_BITS, dtype=np.uint16)
        self._size = 0
        self._budget = budget
        self.constants(np.array([0.0, 1.0]))
        self.inputs = self._add(INPUT, positions.astype(np.int64))

    def _add(self, operation: int, keys: ndarray) -> ndarray:
        """The numbers of the instructions with these keys, which are overwritten."""
        self._size = _record(operation, keys.reshape(-1), self._operations, self._operands, self._table, self._size)
        if self._size < 0:
            raise Untraceable("too many instructions")
        return keys

    def constants(self, values: ndarray | float) -> ndarray:
        """The numbers of these constants, in their shape."""
        if isinstance(values, int | float) and values in (0, 1):
            return np.array(ONE if values else ZERO)
        return self._add(CONSTANT, np.array(values, dtype=np.float64, order="C").view(np.int64))

    def record(self, operation: int, a: ndarray, b: ndarray = _NOTHING) -> ndarray:
        """The numbers of the operation on the instructions `a` and `b`, which broadcast."""
        if a.size == 1 == b.size:  # as for most, where NumPy would take several times as long
            return self._add(operation, np.array(a.item() << 32 | b.item(), ndmin=max(a.ndim, b.ndim)))
        self._budget -= np.broadcast(a, b).size  # before any memory is taken for them
        if self._budget < 0:
            raise Untraceable("too many entries")
        return self._add(operation, np.add(a << 32, b, order="C"))

    def varies(self, numbers: ndarray) -> ndarray:
        """Whether each of these instructions is more than a constant."""
        return self._operations.take(numbers) != CONSTANT

    def close(self) -> None:
        """End the recording, and keep only what `replay` needs."""
        del self._table
        self._operations, self._operands = self._operations[: self._size].copy(), self._operands[: self._size].copy()
        self.values = self._operands.view(np.float64).copy()
        self.slopes = np.zeros((self._size, self._width))
        self.slopes[self.inputs, np.arange(len(self.inputs))] = 1

    def replay(self, inputs: ndarray) -> None:
        """Compute `values` and `slopes` with the inputs taken from this vector."""
        _replay(self._operations, self._operands, inputs, self.values, self.slopes)

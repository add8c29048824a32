"""CasADi functions repeated along the rows of NumPy arrays, in machine code once that pays."""

from __future__ import annotations

import copy
import ctypes
import math
import os
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import accumulate, pairwise
from operator import add, mul, sub
from typing import Any, TypeAlias, cast

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.machine_code import UnsupportedError, machine_code

# Compiling costs as much as this many interpreted instructions, and this many calls besides.
COMPILE_INSTRUCTIONS = 6e5
COMPILE_CALLS = 2000
# Optimising takes several times as long, and saves little on each call.
OPTIMISE_CALLS = 400_000
# The environment variable that keeps everything in CasADi's interpreter.
INTERPRET = "OCP_NO_JIT"
FLOAT = np.dtype(float)

Symbolic: TypeAlias = Any  # a casadi.SX

# Buffers kept for each kernel. Their lengths change with the mesh, and old ones seldom return.
KEPT_BUFFERS = 5
# Making one costs about as much as this many calls.
BUFFER_CALLS = 100


def column(entries: Sequence[Symbolic]) -> Symbolic:
    return ca.vertcat(ca.SX(0, 1), *entries)


def symbols(name: str, count: int = 1) -> Symbolic:
    return ca.SX.sym(name, count)


class Kernel:
    """A CasADi function of vectors, applied along the leading axes of arrays.

    `parameters` are the same at every point. `at` gives them values, with no new compilation.
    """

    def __init__(
        self, inputs: Sequence[Symbolic], outputs: Sequence[Symbolic], parameters: Symbolic = None
    ) -> None:
        parameters = column([]) if parameters is None else parameters
        packed = ca.densify(column([ca.vec(each) for each in outputs]))
        self._function = ca.Function("kernel", [column(inputs), parameters], [packed])
        self._loop = Loop(self._function)
        self._inputs = list(pairwise([0, *accumulate(each.numel() for each in inputs)]))
        self._outputs = list(pairwise([0, *accumulate(each.numel() for each in outputs)]))
        self._values = np.full(parameters.numel(), np.nan)
        self._buffers: dict[int, Buffered] = {}

    def at(self, values: Array) -> Kernel:
        other = copy.copy(self)
        other._values = np.ascontiguousarray(values, float)
        return other

    def rows(self, given: Array) -> Array:
        """All the outputs for each row of `given`, which holds all the inputs."""
        return np.hstack(self(*(given[:, start:end] for start, end in self._inputs)))

    def expect(self, calls: float) -> None:
        """Note that machine code is about to call it so often."""
        self._loop.compiled(calls)

    def addresses(self) -> list[int]:
        """What machine code needs to call `rows`: its code, the width of a result, its parameters,
        and the rest of its frame. Raises UnsupportedError if it cannot be machine code."""
        code, *tail = self._loop.addresses()
        return [code, self._outputs[-1][1], self._values.ctypes.data, *tail]

    def _buffered(self, count: int) -> Buffered:
        if count not in self._buffers:
            if len(self._buffers) >= KEPT_BUFFERS:
                self._buffers.clear()
            mapped = self._function.map(count, [False, True], [False])
            self._buffers[count] = Buffered(mapped)
        return self._buffers[count]

    def __call__(self, *arrays: Array) -> list[Array]:
        """The first array sets the leading shape; the others broadcast to it."""
        shape = arrays[0].shape[:-1]
        count, (_, width) = math.prod(shape), self._outputs[-1]
        given = np.empty((*shape, self._inputs[-1][1]))
        for array, (start, end) in zip(arrays, self._inputs, strict=True):
            given[..., start:end] = array
        result, given = np.empty((*shape, width)), given.reshape(count, -1 if count else 0)
        if result.size and self._loop.compiled(count + BUFFER_CALLS * (count not in self._buffers)):
            self._loop(given, self._values, result.reshape(count, width))
        elif result.size:
            buffered = self._buffered(count)
            buffered.inputs[0][:], buffered.inputs[1][:] = given, self._values
            buffered.run()
            result[...] = buffered.outputs[0].reshape(result.shape)
        return [result[..., start:end] for start, end in self._outputs]


class Loop:
    """Each argument is a dense vector. An array of one axis serves every repeat, and one of two
    has a row for each, so an output that is an input shifted by one row carries a state along.

    If it is `steered`, it is run by `over`, and the function's last output is two numbers: the
    rows by which its first input moves on, and whether to stop.
    """

    def __init__(self, function: ca.Function, *, steered: bool = False) -> None:
        self.function, self.instructions = function, function.n_instructions()
        self._steered, self._steer = steered, np.array([1.0, 0.0])
        self._work, self._calls = np.zeros(function.sz_w() + 1), 0
        self._tail = [self._steer.ctypes.data, self._work.ctypes.data]
        self._frame = np.zeros(2 * (function.n_in() + function.n_out()) + 3, np.int64)
        self._address = self._frame.ctypes.data
        integers = struct.Struct(f"{len(self._frame)}q")
        self._set_frame = partial(integers.pack_into, self._frame.data, 0)
        self._code: Callable[[int], int] | None = None
        first = COMPILE_CALLS + COMPILE_INSTRUCTIONS / (self.instructions + 1)
        self._due = [] if os.environ.get(INTERPRET) else [OPTIMISE_CALLS + first, first]

    def compiled(self, calls: float) -> bool:
        """Note that it is about to be called so often, and say whether it is machine code."""
        self._calls += int(calls)
        if self._due and self._calls > self._due[-1]:
            self._due.pop()
            with suppress(UnsupportedError):
                self._code = machine_code(self.function, optimised=not self._due)
        return self._code is not None

    def addresses(self) -> list[int]:
        """Those of its machine code, which is made now if need be, and those that end a frame."""
        if len(self._due) > 1:
            self.compiled(self._due[-1] + 1 - self._calls)
        if self._code is None:
            raise UnsupportedError
        return [ctypes.cast(cast(Any, self._code), ctypes.c_void_p).value or 0, *self._tail]

    def __call__(self, *arrays: Array) -> None:
        """Inputs, then outputs. It repeats for each row of the last."""
        most = len(arrays[-1])
        assert all(each.ndim == 1 or len(each) >= most for each in arrays)
        self.compiled(most)
        if self._code is None:
            self._interpreted(most, arrays)
        elif most:
            addresses, strides = self._layout(arrays)
            self._set_frame(most, *addresses, *strides, *self._tail)
            self._code(self._address)

    def over(self, *arrays: Array) -> Callable[[int, Sequence[int]], int]:
        """For many runs along parts of the same arrays. A run takes the most repeats and the row
        at which each array starts, and returns the number of repeats that it made."""
        arrays += (self._steer,) * self._steered
        addresses, strides = self._layout(arrays)
        lengths = [len(each) if each.ndim > 1 else math.inf for each in arrays]
        lengths[0] = math.inf if self._steered else lengths[0]

        def run(most: int, rows: Sequence[int]) -> int:
            rows = (*rows, 0) if self._steered else rows
            assert 0 < most <= min(map(sub, lengths, rows))
            if self._code is None:
                done = self._interpreted(most, [a[k:] for a, k in zip(arrays, rows, strict=True)])
            else:
                firsts = map(add, addresses, map(mul, rows, strides))
                self._set_frame(most, *firsts, *strides, *self._tail)
                done = self._code(self._address)
            self.compiled(done)
            return done

        return run

    def bound(self, *arrays: Array) -> Callable[[], object]:
        """One call on these vectors, at the least cost. It holds until the loop is next used."""
        if self._code is not None:
            addresses, strides = self._layout(arrays)
            self._set_frame(1, *addresses, *strides, *self._tail)
            return partial(self._code, self._address)
        self._buffer, run = self.function.buffer()
        inputs = self.function.n_in()
        for i, array in enumerate(arrays):
            setter = self._buffer.set_arg if i < inputs else self._buffer.set_res
            setter(i if i < inputs else i - inputs, array.data)
        return run  # type: ignore[no-any-return]

    def _layout(self, arrays: Sequence[Array]) -> tuple[list[int], list[int]]:
        """Each array's address, and the bytes from one of its rows to the next."""
        addresses, strides = [], []
        for array, size in zip(arrays, self._sizes, strict=True):
            *rows, entries = array.strides
            # Machine code checks nothing.
            assert array.shape[-1] == size and array.dtype == FLOAT
            assert size < 2 or entries == FLOAT.itemsize
            addresses.append(array.ctypes.data)
            strides.append(rows[0] if rows else 0)
        return addresses, strides

    @cached_property
    def _sizes(self) -> list[int]:
        f = self.function
        return [*map(f.numel_in, range(f.n_in())), *map(f.numel_out, range(f.n_out()))]

    @cached_property
    def _buffered(self) -> Buffered:
        return Buffered(self.function)

    def _interpreted(self, most: int, arrays: Sequence[Array]) -> int:
        buffered, first = self._buffered, 0
        pairs = list(zip([*buffered.inputs, *buffered.outputs], arrays, strict=True))
        inputs, outputs = pairs[: len(buffered.inputs)], pairs[len(buffered.inputs) :]
        for k in range(most):
            for i, (buffer, array) in enumerate(inputs):
                if array.ndim > 1 or not k:
                    buffer[:] = array[k if i else first] if array.ndim > 1 else array
            buffered.run()
            for buffer, array in outputs:
                array[k if array.ndim > 1 else ...] = buffer[0]
            if self._steer[1]:
                return k + 1
            first += int(self._steer[0])
        return most


class Buffered:
    """A CasADi function that reads `inputs` and writes `outputs` in place, which saves copying.

    CasADi stores matrices by column, so each array has a row for each column of its matrix.
    """

    def __init__(self, function: ca.Function) -> None:
        self.inputs = [np.zeros(function.size_in(i)[::-1]) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.size_out(i)[::-1]) for i in range(function.n_out())]
        self._buffer, self.run = function.buffer()
        for i, array in enumerate(self.inputs):
            self._buffer.set_arg(i, array.reshape(-1).data)
        for i, array in enumerate(self.outputs):
            self._buffer.set_res(i, array.reshape(-1).data)

"""Functions in a small subset of Python and NumPy, run as machine code.

A recursion over the intervals of a mesh works on small matrices, one after another, so NumPy would
spend its time on the calls. Such a function is written as usual and marked `@native`. It is
translated to LLVM's assembly on its first call, with the functions that it calls written out in
place. Without LLVM it simply runs as Python, with the same operations in the same order.

The subset is:

- whole numbers, floats, arrays of either, named tuples, `Kernel.rows` and a `Routine`;
- assignments, `if`, `while`, `for` over a `range` or its reverse, `break` and `return`;
- indices, slices without a step, `None`, `.T`, `.shape`, `.strides`, `len` and `np.zeros`;
- arithmetic, single comparisons and the functions of `_ELEMENTWISE`, which broadcast.

A name that holds an array is bound once, and a function that returns one does so at its end.
Machine code checks no index, so the tests run these functions as Python too.
"""

from __future__ import annotations

import ast
import builtins
import ctypes
import inspect
import math
import os
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, wraps
from importlib import import_module
from itertools import count, zip_longest
from types import FunctionType, SimpleNamespace
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ocp.numerics.kernel import INTERPRET, Kernel
from ocp.numerics.machine_code import UnsupportedError, loaded

P = ParamSpec("P")
R = TypeVar("R")

# A function that has run for so long is worth optimising, which changes none of its results.
OPTIMISE_SECONDS = 0.1
INT, FLOAT = "i64", "double"
# For each operator, its instruction on whole numbers and on floats.
_ARITHMETIC = {
    ast.Add: ("add", "fadd"),
    ast.Sub: ("sub", "fsub"),
    ast.Mult: ("mul", "fmul"),
    ast.Div: (None, "fdiv"),
    ast.FloorDiv: ("sdiv", None),
    ast.BitAnd: ("and", None),
    ast.BitOr: ("or", None),
    ast.Lt: ("icmp slt", "fcmp olt"),
    ast.LtE: ("icmp sle", "fcmp ole"),
    ast.Gt: ("icmp sgt", "fcmp ogt"),
    ast.GtE: ("icmp sge", "fcmp oge"),
    ast.Eq: ("icmp eq", "fcmp oeq"),
    ast.NotEq: ("icmp ne", "fcmp une"),
}
# The method of _Assembly for each function, and its first arguments.
_ELEMENTWISE: dict[Any, tuple[Any, ...]] = {
    abs: ("library", "llvm.fabs.f64"),
    np.sqrt: ("library", "llvm.sqrt.f64"),
    math.exp: ("library", "ocp_exp"),
    math.log: ("library", "ocp_log"),
    min: ("extreme", ast.Lt, False),
    max: ("extreme", ast.Gt, False),
    np.minimum: ("extreme", ast.Lt, True),
    np.maximum: ("extreme", ast.Gt, True),
    np.where: ("select",),
}
_DECLARATIONS = """
declare double @llvm.fabs.f64(double)
declare double @llvm.sqrt.f64(double)
declare double @ocp_exp(double)
declare double @ocp_log(double)
declare i64 @ocp_calloc(i64, i64)
declare void @ocp_free(i64)
"""


def native(function: Callable[P, R]) -> Callable[P, R]:
    """`function`, run as machine code where that can be made. It returns a number or nothing."""

    seconds = 0.0

    @wraps(function)
    def run(*arguments: P.args, **_: P.kwargs) -> Any:
        nonlocal seconds
        if not os.environ.get(INTERPRET):
            with suppress(UnsupportedError):
                words: list[float] = []
                types = tuple(_packed(each, words) for each in arguments)
                code, layout = _compiled(function, types, seconds > OPTIMISE_SECONDS)
                frame, began = ctypes.create_string_buffer(layout.pack(*words)), time.perf_counter()
                result = code(ctypes.addressof(frame))
                seconds += time.perf_counter() - began
                return result
        with np.errstate(all="ignore"):
            return function(*arguments, **_)

    return run


class Routine:
    """One of SciPy's BLAS or LAPACK routines, which take every argument by its address.

    A letter is given as its code. A call returns LAPACK's `info`, which is left out of it.
    """

    def __init__(self, library: str, name: str) -> None:
        self._library, self._name, self.has_info = library, name, library == "lapack"

    @cached_property
    def address(self) -> int:
        capsule = import_module(f"scipy.linalg.cython_{self._library}").__pyx_capi__[self._name]
        name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
        pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
        signature = name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
        return int(pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature))

    def __call__(self, *arguments: Any) -> int:
        info = ctypes.c_int(0)
        references = [
            ctypes.c_void_p(each.ctypes.data)
            if isinstance(each, np.ndarray)
            else ctypes.byref((ctypes.c_double if isinstance(each, float) else ctypes.c_int)(each))
            for each in arguments
        ]
        ctypes.CFUNCTYPE(None)(self.address)(*references, *[ctypes.byref(info)] * self.has_info)
        return info.value


def _packed(value: Any, words: list[Any]) -> Any:
    """The type of an argument. The numbers that stand for it are added to `words`."""
    if isinstance(value, np.ndarray):
        words += [value.ctypes.data, *value.shape, *value.strides]
        return np.ndarray, {np.float64: FLOAT, np.int64: INT}[value.dtype.type], value.ndim
    if isinstance(value, Kernel):
        words += value.addresses()
        return (Kernel,)
    if isinstance(value, tuple):
        return type(value), *(_packed(each, words) for each in value)
    words.append(value)
    return (float, FLOAT) if isinstance(value, float) else (int, INT)


@cache
def _compiled(
    function: Callable[..., Any], types: tuple[Any, ...], optimised: bool
) -> tuple[Callable[[int], Any], struct.Struct]:
    """The machine code for arguments of these types, and the layout of the frame that it takes."""
    code = _Assembly()
    result = _Translation(code, function).called([code.argument(each) for each in types])
    returns = result and {INT: ctypes.c_int64, FLOAT: ctypes.c_double}[result.type]
    return loaded(code.module(result), "run", returns, optimised=optimised), struct.Struct(
        code.layout
    )


@dataclass(frozen=True)
class _Number:
    type: str
    text: str


@dataclass(frozen=True)
class _Variable:
    type: str
    address: str


@dataclass(frozen=True)
class _View:
    """An array in memory. Its strides are in bytes."""

    type: str
    address: _Number
    shape: tuple[_Number, ...]
    strides: tuple[_Number, ...]

    @property
    def T(self) -> _View:
        return _View(self.type, self.address, self.shape[::-1], self.strides[::-1])


@dataclass(frozen=True)
class _Formula:
    """An array that has yet to be computed. `entry` gives the number at some indices."""

    shape: tuple[_Number, ...]
    entry: Callable[[Sequence[_Number]], _Number]


ZERO, ONE, WORD = (_Number(INT, each) for each in "018")


@dataclass
class _Assembly:
    """One LLVM function as it is being written. Truth values are the whole numbers 0 and 1."""

    layout: str = "="
    opening: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    allocations: list[_Variable] = field(default_factory=list)
    serials: Iterator[int] = field(default_factory=count)

    def module(self, result: _Number | None) -> str:
        for each in self.allocations:
            self.lines.append(f"call void @ocp_free(i64 {self.read(each).text})")
        kind, text = (result.type, result.text) if result else ("void", "")
        body = "\n".join([*self.opening, *self.lines])
        return f"{_DECLARATIONS}define {kind} @run(ptr %frame) {{\n{body}\nret {kind} {text} }}"

    def argument(self, described: tuple[Any, ...]) -> Any:
        """The next argument in the frame, of a type that `_packed` gave."""

        def word(kind: str = INT) -> _Number:
            place = self.emit("ptr", f"getelementptr i64, ptr %frame, i64 {len(self.layout) - 1}")
            self.layout += "q" if kind == INT else "d"
            return self.read(_Variable(kind, place.text))

        kind, *parts = described
        if kind is np.ndarray:
            address, *sizes = (word() for _ in range(1 + 2 * parts[1]))
            return _View(parts[0], address, (*sizes[: parts[1]],), (*sizes[parts[1] :],))
        if kind is Kernel:
            words = [word() for _ in range(5)]
            return SimpleNamespace(rows=lambda given: self.kernel_rows(given, *words))
        return kind(*map(self.argument, parts)) if issubclass(kind, tuple) else word(*parts)

    def emit(self, kind: str, instruction: str) -> _Number:
        self.lines.append(f"{(name := f'%v{next(self.serials)}')} = {instruction}")
        return _Number(kind, name)

    def variable(self, kind: str, size: int = 1) -> _Variable:
        self.opening.append(f"{(name := f'%v{next(self.serials)}')} = alloca {kind}, i64 {size}")
        return _Variable(kind, name)

    def read(self, source: _Variable) -> _Number:
        return self.emit(source.type, f"load {source.type}, ptr {source.address}")

    def write(self, target: _Variable, value: _Number) -> None:
        text = self.converted(value, target.type).text
        self.lines.append(f"store {target.type} {text}, ptr {target.address}")

    def converted(self, value: _Number, kind: str) -> _Number:
        if value.type == kind:
            return value
        assert value.type == INT, "a whole number cannot take a float's value"
        change = "sitofp" if kind == FLOAT else "trunc"
        return self.emit(kind, f"{change} i64 {value.text} to {kind}")

    def label(self) -> str:
        return f"b{next(self.serials)}"

    def jump(self, target: str, then: str | None = None) -> None:
        """Go to `target`, and write on in the block `then`."""
        self.lines.append(f"br label %{target}\n{then or self.label()}:")

    def leave_unless(self, condition: _Number, target: str) -> None:
        test, onward = self.truth(condition), self.label()
        self.lines.append(f"br i1 {test}, label %{onward}, label %{target}\n{onward}:")

    def truth(self, value: _Number) -> str:
        test = "icmp ne i64 {}, 0" if value.type == INT else "fcmp une double {}, 0.0"
        return self.emit("i1", test.format(value.text)).text

    @contextmanager
    def loop(self, first: _Number, stop: _Number) -> Iterator[tuple[_Number, str]]:
        """The index of a loop whose body is written meanwhile, and the label after it."""
        counter, top, end = self.variable(INT), self.label(), self.label()
        self.write(counter, first)
        self.jump(top, top)
        index = self.read(counter)
        self.leave_unless(self.operate(ast.Lt, index, stop), end)
        yield index, end
        self.write(counter, self.operate(ast.Add, index, ONE))
        self.jump(top, end)

    def operate(self, operator: type[ast.AST], a: _Number, b: _Number) -> _Number:
        whole, real = _ARITHMETIC[operator]
        kind = INT if whole and a.type == b.type == INT else FLOAT
        name, operands = whole if kind == INT else real, (self.converted(e, kind) for e in (a, b))
        result = self.emit(kind, f"{name} {kind} {', '.join(each.text for each in operands)}")
        compares = issubclass(operator, ast.cmpop)
        return self.emit(INT, f"zext i1 {result.text} to i64") if compares else result

    def select(self, condition: _Number, a: _Number, b: _Number) -> _Number:
        kind = a.type if a.type == b.type else FLOAT
        options = ", ".join(f"{kind} {self.converted(each, kind).text}" for each in (a, b))
        return self.emit(kind, f"select i1 {self.truth(condition)}, {options}")

    def extreme(self, order: type[ast.AST], keeps_nan: bool, a: _Number, b: _Number) -> _Number:
        second = self.operate(order, b, a)
        if keeps_nan:
            second = self.operate(ast.BitOr, second, self.operate(ast.NotEq, b, b))
        return self.select(second, b, a)

    def library(self, name: str, a: _Number) -> _Number:
        return self.emit(FLOAT, f"call double @{name}(double {self.converted(a, FLOAT).text})")

    def offset(self, address: _Number, index: _Number, stride: _Number) -> _Number:
        return self.operate(ast.Add, address, self.operate(ast.Mult, index, stride))

    def place(self, view: _View, indices: Sequence[_Number]) -> _Variable:
        """An entry of `view`. Indices beyond its axes are dropped from the front."""
        address = view.address
        for index, stride in zip(indices[::-1], view.strides[::-1], strict=False):
            address = self.offset(address, index, stride)
        return _Variable(view.type, self.emit("ptr", f"inttoptr i64 {address.text} to ptr").text)

    def entry(self, value: Any, indices: Sequence[_Number]) -> _Number:
        if isinstance(value, _View):
            return self.read(self.place(value, indices))
        return value if isinstance(value, _Number) else value.entry(indices)

    def broadcast(self, function: Callable[..., _Number], *operands: Any) -> _Number | _Formula:
        shapes = [each.shape[::-1] for each in operands if not isinstance(each, _Number)]
        axes = zip_longest(*shapes, fillvalue=ONE)
        shape = [next((size for size in sizes if size != ONE), ONE) for sizes in axes]
        formula = _Formula(
            (*shape[::-1],), lambda at: function(*(self.entry(each, at) for each in operands))
        )
        return formula if shapes else function(*operands)

    def fill(self, view: _View, value: Any, indices: tuple[_Number, ...] = ()) -> None:
        if len(indices) == len(view.shape):
            return self.write(self.place(view, indices), self.entry(value, indices))
        with self.loop(ZERO, view.shape[len(indices)]) as (index, _):
            return self.fill(view, value, (*indices, index))

    def zeros(self, shape: _Number | tuple[_Number, ...]) -> _View:
        """A new array. It lasts until this place in the code is next reached."""
        shape, sizes = shape if isinstance(shape, tuple) else (shape,), [WORD]
        for length in shape[::-1]:
            sizes.insert(0, self.operate(ast.Mult, sizes[0], length))
        self.allocations.append(slot := self.variable(INT))
        self.opening.append(f"store i64 0, ptr {slot.address}")
        self.lines.append(f"call void @ocp_free(i64 {self.read(slot).text})")
        self.write(
            slot, address := self.emit(INT, f"call i64 @ocp_calloc(i64 {sizes[0].text}, i64 1)")
        )
        return _View(FLOAT, address, shape, (*sizes[1:],))

    def computed(self, value: Any) -> Any:
        """`value`, or an array of floats in place of a formula."""
        if isinstance(value, _Formula):
            self.fill(view := self.zeros(value.shape), value)
            return view
        return value

    def call(self, address: str, arguments: Sequence[str], returns: str = "void") -> None:
        target = self.emit("ptr", f"inttoptr i64 {address} to ptr").text
        self.lines.append(f"call {returns} {target}({', '.join(arguments)})")

    def routine(self, routine: Routine, arguments: Sequence[Any]) -> _Number:
        references = []
        for each in (*arguments, *[ZERO] * routine.has_info):
            if isinstance(each, _Number):
                self.write(place := self.variable("i32" if each.type == INT else FLOAT), each)
            references.append(place if isinstance(each, _Number) else self.place(each, ()))
        self.call(str(routine.address), [f"ptr {each.address}" for each in references])
        if not routine.has_info:
            return ZERO
        return self.emit(INT, f"sext i32 {self.read(references[-1]).text} to i64")

    def kernel_rows(self, given: _View, *words: _Number) -> _View:
        """`Kernel.rows`, through the frame that a kernel's machine code takes."""
        code, width, parameters, steer, work = words
        result, frame = self.zeros((given.shape[0], width)), self.variable(INT, 9)
        addresses = given.address, parameters, result.address
        strides = given.strides[0], ZERO, result.strides[0]
        for k, word in enumerate((given.shape[0], *addresses, *strides, steer, work)):
            place = self.emit("ptr", f"getelementptr i64, ptr {frame.address}, i64 {k}")
            self.write(_Variable(INT, place.text), word)
        self.call(code.text, [f"ptr {frame.address}"], INT)
        return result


class _Translation(ast.NodeVisitor):
    """Writes one call of a Python function into `code`. Visiting an expression gives its value."""

    def __init__(self, code: _Assembly, function: Callable[..., Any]) -> None:
        self._code, self._tree, self._end = code, _parsed(function), code.label()
        self._names = {**vars(builtins), **function.__globals__, "return": None}
        self._loop_ends: list[str] = []

    def called(self, arguments: Sequence[Any]) -> Any:
        for parameter, value in zip(self._tree.args.args, arguments, strict=True):
            self._bind(parameter.arg, value)
        self._run(self._tree.body[bool(ast.get_docstring(self._tree)) :])
        self._code.jump(self._end, self._end)
        return self._value(self._names["return"])

    def generic_visit(self, node: ast.AST) -> Any:
        raise TypeError(f"{ast.unparse(node)} is outside the subset that has machine code")

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for each in statements:
            self.visit(each)

    def _value(self, value: Any) -> Any:
        if isinstance(value, float):
            return _Number(FLOAT, f"0x{struct.pack('>d', value).hex()}")
        if isinstance(value, int):
            return _Number(INT, str(int(value)))
        return self._code.read(value) if isinstance(value, _Variable) else value

    def _bind(self, name: str, value: Any) -> None:
        if isinstance(value, _Number):
            if not isinstance(self._names.get(name), _Variable):
                self._names[name] = self._code.variable(value.type)
            self._code.write(self._names[name], value)
        else:
            self._names[name] = self._code.computed(value)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for each, part in zip(target.elts, value, strict=True):
                self._assign(each, part)
        elif isinstance(target, ast.Name):
            self._bind(target.id, value)
        else:
            assert isinstance(target, ast.Subscript)
            self._code.fill(self._view(target), value)

    def _view(self, node: ast.Subscript) -> _View:
        code, view = self._code, self._code.computed(self.visit(node.value))
        address, axes, kept = view.address, list(zip(view.shape, view.strides, strict=True)), []
        for part in node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]:
            if isinstance(part, ast.Constant) and part.value is None:
                kept.append((ONE, ZERO))
                continue
            size, stride = axes.pop(0)
            if isinstance(part, ast.Slice):
                index = self.visit(part.lower) if part.lower else ZERO
                stop = self.visit(part.upper) if part.upper else size
                kept.append((code.operate(ast.Sub, stop, index), stride))
            else:
                index = self.visit(part)
            address = code.offset(address, index, stride)
        kept += axes
        return _View(view.type, address, (*(a for a, _ in kept),), (*(b for _, b in kept),))

    def _operation(self, operator: ast.AST, left: Any, right: Any) -> Any:
        code = self._code
        return code.broadcast(lambda a, b: code.operate(type(operator), a, b), left, right)

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        (target,) = node.targets
        self._assign(target, self.visit(node.value))

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        target = node.target
        old = self._view(target) if isinstance(target, ast.Subscript) else self.visit(target)
        new = self._operation(node.op, old, self.visit(node.value))
        if isinstance(old, _View):
            self._code.fill(old, new)
        else:
            self._assign(target, new)

    def visit_Return(self, node: ast.Return) -> None:
        if node.value:
            self._bind("return", self.visit(node.value))
        self._code.jump(self._end)

    def visit_Break(self, node: ast.Break) -> None:
        self._code.jump(self._loop_ends[-1])

    def visit_If(self, node: ast.If) -> None:
        code, otherwise, end = self._code, self._code.label(), self._code.label()
        code.leave_unless(self.visit(node.test), otherwise)
        self._run(node.body)
        code.jump(end, otherwise)
        self._run(node.orelse)
        code.jump(end, end)

    def _loop_body(self, node: ast.For | ast.While, end: str) -> None:
        assert not node.orelse
        self._loop_ends.append(end)
        self._run(node.body)
        self._loop_ends.pop()

    def visit_While(self, node: ast.While) -> None:
        code, top, end = self._code, self._code.label(), self._code.label()
        code.jump(top, top)
        code.leave_unless(self.visit(node.test), end)
        self._loop_body(node, end)
        code.jump(top, end)

    def visit_For(self, node: ast.For) -> None:
        code, (stop, backward) = self._code, self.visit(node.iter)
        with code.loop(ZERO, stop) as (index, end):
            if backward:
                index = code.operate(ast.Sub, stop, code.operate(ast.Add, index, ONE))
            self._assign(node.target, index)
            self._loop_body(node, end)

    def visit_Constant(self, node: ast.Constant) -> Any:
        return self._value(node.value)

    def visit_Name(self, node: ast.Name) -> Any:
        return self._value(self._names[node.id])

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return self._value(getattr(self.visit(node.value), node.attr))

    def visit_Tuple(self, node: ast.Tuple) -> tuple[Any, ...]:
        return tuple(self._code.computed(self.visit(each)) for each in node.elts)

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        if isinstance(node.value, ast.Attribute) and node.value.attr in ("shape", "strides"):
            return self.visit(node.value)[ast.literal_eval(node.slice)]
        view = self._view(node)
        return view if view.shape else self._code.entry(view, ())

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self._operation(node.op, self.visit(node.left), self.visit(node.right))

    def visit_Compare(self, node: ast.Compare) -> Any:
        (operator,), (right,) = node.ops, node.comparators
        return self._operation(operator, self.visit(node.left), self.visit(right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        operator, other = {ast.USub: (ast.Mult(), -1), ast.Not: (ast.Eq(), 0)}[type(node.op)]
        return self._operation(operator, self.visit(node.operand), self._value(other))

    def visit_BoolOp(self, node: ast.BoolOp) -> _Number:
        """The operands are truth values, and all are evaluated."""
        operator = ast.BitAnd if isinstance(node.op, ast.And) else ast.BitOr
        result, *others = map(self.visit, node.values)
        for each in others:
            result = self._code.operate(operator, result, each)
        return result  # type: ignore[no-any-return]

    def visit_IfExp(self, node: ast.IfExp) -> _Number:
        """Both numbers are evaluated."""
        return self._code.select(*map(self.visit, (node.test, node.body, node.orelse)))

    def visit_Call(self, node: ast.Call) -> Any:
        assert not node.keywords
        code, function, given = self._code, self.visit(node.func), [*map(self.visit, node.args)]
        if function in _ELEMENTWISE:
            name, *first = _ELEMENTWISE[function]
            return code.broadcast(lambda *rest: getattr(code, name)(*first, *rest), *given)
        given = [*map(code.computed, given)]
        if isinstance(function, Routine):
            return code.routine(function, given)
        if isinstance(function, FunctionType) and function.__module__ != __name__:
            return _Translation(code, inspect.unwrap(function)).called(given)
        special: dict[Any, Callable[..., Any]] = {
            len: lambda view: view.shape[0],
            range: lambda stop: (stop, False),
            reversed: lambda indices: (indices[0], True),
            np.zeros: code.zeros,
        }
        return special.get(function, function)(*given)


@cache
def _parsed(function: Callable[..., Any]) -> ast.FunctionDef:
    (tree,) = ast.parse(inspect.getsource(function)).body
    assert isinstance(tree, ast.FunctionDef)
    return tree

"""A CasADi function as machine code, by LLVM, which needs no C compiler.

Each instruction of CasADi's virtual machine becomes the same IEEE operation or the same call to
the C library. Nothing is reordered or fused, so the results are those of the virtual machine.
The only call that an expression may hold is a `lookup` in a table.
"""

from __future__ import annotations

import ctypes
import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array

# Each table by the name of its function, so that machine code can be made for the call.
TABLES: dict[str, tuple[Array, Array]] = {}

# Instructions in each part. Longer parts would need a deep stack, and take longer to optimise.
PART = 4000
# That of llvmlite 0.45. Intel Macs have only older ones, which cannot read the code made here.
LEAST_LLVM = 20

_LIBRARY = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in ("exp", "log", "pow", "sin", "cos", "tan", "tanh", "cosh", "asinh", "floor")
} | {ca.OP_CONSTPOW: "pow"}
# In these, a and b are the operands, and v is the result.
_OPERATIONS = {
    ca.OP_ADD: "{v} = fadd double {a}, {b}",
    ca.OP_SUB: "{v} = fsub double {a}, {b}",
    ca.OP_MUL: "{v} = fmul double {a}, {b}",
    ca.OP_DIV: "{v} = fdiv double {a}, {b}",
    ca.OP_NEG: "{v} = fneg double {a}",
    ca.OP_SQ: "{v} = fmul double {a}, {a}",
    ca.OP_TWICE: "{v} = fmul double {a}, 2.0",
    ca.OP_INV: "{v} = fdiv double 1.0, {a}",
    ca.OP_SQRT: "{v} = call double @llvm.sqrt.f64(double {a})",
    ca.OP_FABS: "{v} = call double @llvm.fabs.f64(double {a})",
    ca.OP_IF_ELSE_ZERO: "{v}a = fcmp une double {a}, 0.0\n"
    "{v} = select i1 {v}a, double {b}, double 0.0",
    ca.OP_SIGN: "{v}a = fcmp ogt double {a}, 0.0\n{v}b = select i1 {v}a, double 1.0, double {a}\n"
    "{v}c = fcmp olt double {a}, 0.0\n{v} = select i1 {v}c, double -1.0, double {v}b",
}
for _code, _test in ((ca.OP_FMIN, "olt"), (ca.OP_FMAX, "ogt")):  # both pass over a NaN
    _OPERATIONS[_code] = (
        f"{{v}}a = fcmp {_test} double {{b}}, {{a}}\n{{v}}b = fcmp uno double {{a}}, {{a}}\n"
        "{v}c = or i1 {v}a, {v}b\n{v} = select i1 {v}c, double {b}, double {a}"
    )
_CONDITIONS = {
    ca.OP_LT: "{v}c = fcmp olt double {a}, {b}",
    ca.OP_LE: "{v}c = fcmp ole double {a}, {b}",
    ca.OP_EQ: "{v}c = fcmp oeq double {a}, {b}",
    ca.OP_NE: "{v}c = fcmp une double {a}, {b}",
    ca.OP_NOT: "{v}c = fcmp oeq double {a}, 0.0",
} | {
    code: f"{{v}}a = fcmp une double {{a}}, 0.0\n{{v}}b = fcmp une double {{b}}, 0.0\n"
    f"{{v}}c = {word} i1 {{v}}a, {{v}}b"
    for code, word in ((ca.OP_AND, "and"), (ca.OP_OR, "or"))
}
_OPERATIONS |= {
    code: test + "\n{v} = select i1 {v}c, double 1.0, double 0.0"
    for code, test in _CONDITIONS.items()
}
_OPERATIONS |= {
    code: f"{{v}} = call double @ocp_{name}(double {{a}}{', double {b}' * (name == 'pow')})"
    for code, name in _LIBRARY.items()
}
_DECLARATIONS = "\n".join(
    [
        "declare double @llvm.sqrt.f64(double)\ndeclare double @llvm.fabs.f64(double)",
        *(
            f"declare double @ocp_{name}(double{', double' * (name == 'pow')})"
            for name in sorted(set(_LIBRARY.values()))
        ),
    ]
)
# The row of a lookup, by bisection.
_ROW = """
define i64 @row(ptr %times, i64 %count, double %t) {
entry: br label %halve
halve:
  %low = phi i64 [0, %entry], [%newlow, %halve]
  %high = phi i64 [%count, %entry], [%newhigh, %halve]
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %place = getelementptr double, ptr %times, i64 %middle
  %time = load double, ptr %place
  %passed = fcmp ole double %time, %t
  %newlow = select i1 %passed, i64 %middle, i64 %low
  %newhigh = select i1 %passed, i64 %high, i64 %middle
  %span = sub i64 %newhigh, %newlow
  %more = icmp sgt i64 %span, 1
  br i1 %more, label %halve, label %done
done: ret i64 %newlow
}"""
_lock = threading.Lock()


class UnsupportedError(Exception):
    """The function has an instruction with no translation, or LLVM cannot run here."""


def machine_code(function: ca.Function, *, optimised: bool) -> Callable[[int], int]:
    """The function's loop, which takes a frame's address and returns the number of repeats."""
    if _llvm() is None:
        raise UnsupportedError
    return loaded(_module(function), "loop", ctypes.c_int64, optimised=optimised)


def loaded(assembly: str, name: str, returns: Any, *, optimised: bool) -> Callable[[int], Any]:
    """The function called `name` in LLVM's `assembly`. It takes the address of a frame."""
    if (llvm := _llvm()) is None:
        raise UnsupportedError
    with _lock:
        machine = llvm.Target.from_default_triple().create_target_machine(
            opt=int(optimised), jit=True
        )
        module = llvm.parse_assembly(assembly)
        if optimised and " = alloca " in assembly:  # variables are kept in registers
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            passes.run(
                module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options())
            )
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
    # The call is too short to be worth releasing Python's lock.
    code: Any = ctypes.PYFUNCTYPE(returns, ctypes.c_void_p)(engine.get_function_address(name))
    code.engine = engine  # which owns the code
    return code  # type: ignore[no-any-return]


def lookup(times: Array, rows: Array, t: ca.SX) -> ca.SX:
    """The row of the last of `times` that is not after t, or else the first row.

    It is constant between the times, so all its derivatives are zero.
    """
    numbers = np.arange(len(times), dtype=float)
    place = ca.floor(_table(times, numbers[:, None])(t))
    return _table(numbers, rows)(ca.fmin(ca.fmax(place, 0), numbers[-1]))


def _table(times: Array, rows: Array) -> ca.Function:
    """CasADi joins the rows by straight lines, which `lookup` never uses between the rows."""
    times, rows = np.ascontiguousarray(times, float), np.ascontiguousarray(rows, float)
    name = "lookup_" + hashlib.sha256(times.tobytes() + rows.tobytes()).hexdigest()[:32]
    TABLES.setdefault(name, (times, rows))
    return ca.interpolant(name, "linear", [times.tolist()], rows.ravel().tolist())


class _Part:
    """Straight-line code. Values that outlive it pass through the work array."""

    def __init__(self, arguments: int) -> None:
        self.lines = [
            f"%s{i} = getelementptr i64, ptr %frame, i64 {i + 1}\n%a{i} = load ptr, ptr %s{i}"
            for i in range(arguments)
        ]
        self.values: dict[int, str] = {}
        self.written: set[int] = set()

    def load(self, array: str, index: int | str) -> str:
        name = f"%m{len(self.lines)}"
        self.lines.append(
            f"{name}p = getelementptr double, ptr {array}, i64 {index}\n"
            f"{name} = load double, ptr {name}p"
        )
        return name

    def store(self, value: str, array: str, index: int) -> None:
        name = f"%m{len(self.lines)}"
        self.lines.append(
            f"{name} = getelementptr double, ptr {array}, i64 {index}\n"
            f"store double {value}, ptr {name}"
        )

    def get(self, slot: int) -> str:
        if slot not in self.values:
            self.values[slot] = self.load("%work", slot)
        return self.values[slot]

    def set(self, slot: int, value: str) -> None:
        self.values[slot] = value
        self.written.add(slot)

    def call(self, name: str, t: int, results: list[int]) -> None:
        """A lookup, or one of its derivatives."""
        if "lookup_" not in name:
            raise UnsupportedError(name)
        row = ["0.0"] * len(results)
        if name in TABLES:
            (times, rows), time, v = TABLES[name], self.get(t), f"%m{len(self.lines)}r"
            first, table = (f"inttoptr (i64 {a.ctypes.data} to ptr)" for a in (times, rows))
            self.lines.append(
                f"{v}k = call i64 @row(ptr {first}, i64 {len(times)}, double {time})\n"
                f"{v} = getelementptr [{rows.shape[1]} x double], ptr {table}, i64 {v}k"
            )
            row = [self.load(v, column) for column in range(len(results))]
        for slot, value in zip(results, row, strict=True):
            if slot >= 0:
                self.set(slot, value)


def _parts(function: ca.Function) -> list[str]:
    inputs, total, bodies = function.n_in(), function.n_instructions(), []
    graph = None
    for first in range(0, total, PART):
        part = _Part(inputs + function.n_out())
        for k in range(first, min(first + PART, total)):
            code = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if code in _OPERATIONS:
                a, b = part.get(sources[0]), part.get(sources[-1])
                part.lines.append(_OPERATIONS[code].format(v=f"%v{k}", a=a, b=b))
                part.set(targets[0], f"%v{k}")
            elif code == ca.OP_CONST:
                bits = ctypes.c_uint64.from_buffer(
                    ctypes.c_double(function.instruction_constant(k))
                )
                part.set(targets[0], f"0x{bits.value:016X}")
            elif code == ca.OP_INPUT:
                part.set(targets[0], part.load(f"%a{sources[0]}", sources[1]))
            elif code == ca.OP_OUTPUT:
                part.store(part.get(sources[0]), f"%a{inputs + targets[0]}", targets[1])
            elif code == ca.OP_CALL:
                graph = function.instructions_sx() if graph is None else graph
                part.call(graph[k].which_function().name(), sources[0], targets)
            else:
                raise UnsupportedError(code)
        for slot in sorted(part.written) if first + PART < total else ():
            part.store(part.values[slot], "%work", slot)
        bodies.append("\n".join(part.lines))
    return bodies


def _module(function: ca.Function) -> str:
    """`loop` takes a frame of integers: the most repeats, each argument's address, each one's
    stride in bytes, and the addresses of the two numbers that steer it and of the work array."""
    count, parts = function.n_in() + function.n_out(), _parts(function)

    def read(name: str, index: int, kind: str = "i64") -> str:
        place = f"%{name}p = getelementptr i64, ptr %frame, i64 {index}"
        return f"{place}\n%{name} = load {kind}, ptr %{name}p"

    lines = [_DECLARATIONS, _ROW]
    for k, part in enumerate(parts):
        lines.append(
            f"define void @part{k}(ptr %frame, ptr %work) noinline {{\n{part}\nret void }}"
        )
    lines += ["define i64 @loop(ptr %frame) {\nentry:", read("most", 0)]
    lines += [read("steer", 2 * count + 1, "ptr"), read("work", 2 * count + 2, "ptr")]
    lines += ["br label %repeat\nrepeat:\n%before = phi i64 [0, %entry], [%done, %next]"]
    lines += [f"call void @part{k}(ptr %frame, ptr %work)" for k in range(len(parts))]
    lines.append(
        "%done = add i64 %before, 1\n%left = icmp slt i64 %done, %most\n"
        "%flag = getelementptr double, ptr %steer, i64 1\n%stop = load double, ptr %flag\n"
        "%goes = fcmp oeq double %stop, 0.0\n%more = and i1 %left, %goes\n"
        "br i1 %more, label %next, label %end\n"
        "next:\n%pace = load double, ptr %steer\n%rows = fptosi double %pace to i64"
    )
    for i in range(count):
        lines += [read(f"at{i}", 1 + i), read(f"stride{i}", 1 + count + i)]
        lines.append(
            f"%move{i} = mul i64 %stride{i}, {'%rows' if i == 0 else 1}\n"
            f"%new{i} = add i64 %at{i}, %move{i}\nstore i64 %new{i}, ptr %at{i}p"
        )
    return "\n".join([*lines, "br label %repeat\nend: ret i64 %done }"])


@cache
def _llvm() -> Any:
    try:
        from llvmlite import binding

        if binding.llvm_version_info[0] < LEAST_LLVM:
            return None
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
        library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        for name in (*_LIBRARY.values(), "calloc", "free"):
            binding.add_symbol(f"ocp_{name}", ctypes.cast(library[name], ctypes.c_void_p).value)
    except (ImportError, OSError, AttributeError):
        return None
    return binding

"""Writes statements as C.

Each distinct loop nest becomes one function. The order of the calls and their addresses are data, which a small
interpreter reads. So a step that repeats itself, as a loop over time does, compiles as quickly as one round of it.

The source is made of the templates in `pointwise` and of integers. No name, string or value of the user's enters it.
"""

import enum
import math
from typing import NamedTuple

import torch

from .ir import Access, Expression, Statement, accesses
from .layout import FULL_VECTOR, Layout
from .pointwise import C_TYPES, PRELUDE, REDUCTIONS

# A short reduction keeps its sum in a register. A long one would wait for each addition, so it goes outermost.
_LONGEST_INNER_REDUCTION = 64
_STRIDED_COST = 4
_OPENMP_REDUCTIONS = {"sum": "+", "any": "|", "all": "&"}


class Status(enum.IntEnum):
    """Where a copy of the loop stands."""

    FINISHED = 0
    RUNNING = 1
    GUARD_FAILED = 2


_CASES = {
    "": "{call}; at += {length}; break;",
    "guard": f"if (!{{call}}) return {Status.GUARD_FAILED}; at += {{length}}; break;",
    "skip": "at = {call} ? at + {length} + 1 : program + at[{length}]; break;",
    "repeat": f"return {{call}} ? {Status.RUNNING} : {Status.FINISHED};",
}
_INTERPRETER = """
static int step(const int64_t *program, char *shared, char *own) {
    const int64_t *at = program;
    for (;;) switch (*at++) {
%s
    }
}

void run(const int64_t *program, char *shared, char *arenas, int64_t arena_size, int32_t *status,
         int64_t first, int64_t last, int64_t max_steps) {
    for (int64_t copy = first; copy < last; copy++) {
        int32_t now = status[copy];
        for (int64_t count = 0; count < max_steps && now == %d; count++)
            now = step(program, shared, arenas + copy * arena_size);
        status[copy] = now;
    }
}
"""


class Code(NamedTuple):
    """C source in parts that can be compiled side by side, and the program that its interpreter reads."""

    functions: list[str]
    interpreter: str
    program: list[int]


def generate(layout: Layout) -> Code:
    numbers: dict[tuple[str, str, str, tuple[str, ...]], int] = {}
    program: list[int] = []
    open_skips: list[int] = []
    for statement in layout.statements:
        if statement.control == "join":
            program[open_skips.pop()] = len(program)
            continue
        nest = _Nest(statement)
        addresses = [layout.address(access) for access in nest.pointers.values()]
        key = nest.parameters, nest.body, statement.control, tuple(arena for arena, _ in addresses)
        program += [numbers.setdefault(key, len(numbers)), *(start for _, start in addresses)]
        if statement.control == "skip":
            open_skips.append(len(program))
            program.append(0)

    names: dict[tuple[str, str], str] = {}
    cases = []
    for (parameters, body, control, arenas), number in numbers.items():
        name = names.setdefault((parameters, body), f"nest{len(names)}")
        arguments = ", ".join(f"(void *)({arena} + at[{i}])" for i, arena in enumerate(arenas))
        cases.append(
            f"    case {number}: " + _CASES[control].format(call=f"{name}({arguments})", length=len(arenas))
        )
    heads = {
        key: f'__attribute__((visibility("hidden"))) int {name}({key[0]})' for key, name in names.items()
    }
    functions = [f"{head} {{\n{body}\n}}\n" for (_, body), head in heads.items()]
    declarations = "".join(f"{head};\n" for head in heads.values())
    return Code(functions, declarations + _INTERPRETER % ("\n".join(cases), Status.RUNNING), program)


def translation_units(code: Code, count: int) -> list[str]:
    """The source as this many files of about equal size."""
    parts = [*code.functions, code.interpreter]
    return [PRELUDE + "\n".join(parts[first::count]) for first in range(count)]


class _Loop(NamedTuple):
    """``axis`` is the statement's axis whose strides the loop follows."""

    axis: int
    size: int


class _Nest:
    """The C function of one statement.

    Attributes:
        pointers: The access that each parameter points to, by buffer and offset.
        parameters, body: The function's text.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        target = statement.target
        reads = statement.reads()
        self._accesses = [*filter(None, [target]), *reads]
        self.pointers = {(access.buffer, access.offset): access for access in self._accesses}
        self._names = {key: f"p{number}" for number, key in enumerate(self.pointers)}
        self._overlaps = target is not None and any(a.buffer == target.buffer and a != target for a in reads)
        qualifier = "" if self._overlaps else "restrict "
        declared = (f"{C_TYPES[a.dtype]} *{qualifier}{self._names[key]}" for key, a in self.pointers.items())
        self.parameters = ", ".join(declared) or "void"
        self._loops = self._ordered(self._collapsed())
        self._lines: list[str] = []
        self._values: dict[Expression, str] = {}
        self.body = self._body()

    def _collapsed(self) -> list[_Loop]:
        """The loops, with any two that every access runs through without a gap made into one."""
        loops = [_Loop(axis, size) for axis, size in enumerate(self._statement.shape) if size > 1]
        while pair := next(((a, b) for a in loops for b in loops if a != b and self._continues(a, b)), None):
            outer, inner = pair
            loops[loops.index(inner)] = _Loop(inner.axis, inner.size * outer.size)
            loops.remove(outer)
        return loops

    def _continues(self, outer: _Loop, inner: _Loop) -> bool:
        return all(a.strides[outer.axis] == a.strides[inner.axis] * inner.size for a in self._accesses)

    def _ordered(self, loops: list[_Loop]) -> list[_Loop]:
        target = self._statement.target
        if target is None or not loops:
            return loops
        inner = max(loops, key=lambda loop: (self._speed(loop), loop.size))
        others = sorted(set(loops) - {inner}, key=lambda loop: (-target.strides[loop.axis], loop.axis))
        reduced = [loop for loop in others if not target.strides[loop.axis]]
        kept = [loop for loop in others if target.strides[loop.axis]]
        is_long = math.prod(loop.size for loop in reduced) > _LONGEST_INNER_REDUCTION
        return (
            [*reduced, *kept, inner] if is_long and target.strides[inner.axis] else [*kept, *reduced, inner]
        )

    def _speed(self, loop: _Loop) -> float:
        """About how many entries an instruction handles, if this loop is the innermost."""
        num_strided = sum(a.strides[loop.axis] > 1 or _gathers_along(a, loop.axis) for a in self._accesses)
        return min(loop.size, FULL_VECTOR) / (1 + _STRIDED_COST * num_strided)

    def _body(self) -> str:
        _, target, expression, combine, _ = self._statement
        value = self._value(expression)
        if target is None:
            return "\n".join([*self._lines, f"return {value};"])
        entry = self._entry(target)
        if not self._loops:
            stored = REDUCTIONS[combine].format(entry, value) if combine else value
            return "\n".join([*self._lines, f"{entry} = {stored};", "return 0;"])

        *outer, inner = (
            f"for (int i{k} = 0; i{k} < {loop.size}; i{k}++)" for k, loop in enumerate(self._loops)
        )
        axis = self._loops[-1].axis
        is_independent = target.strides[axis] and not (self._overlaps or _gathers_along(target, axis))
        pragma = "#pragma omp simd" if is_independent else ""
        before = ""
        after = ""
        if combine and not (target.strides[axis] or target.picks):
            before = f"{C_TYPES[target.dtype]} total = {entry};"
            after = f"{entry} = total;"
            entry = "total"
            if combine in _OPENMP_REDUCTIONS and self._loops[-1].size >= FULL_VECTOR:
                pragma = f"#pragma omp simd reduction({_OPENMP_REDUCTIONS[combine]}:total)"
        stored = REDUCTIONS[combine].format(entry, value) if combine else value
        inside = [*self._lines, f"{entry} = {stored};"]
        return "\n".join(
            filter(None, [*outer, "{", before, pragma, inner + " {", *inside, "}", after, "}", "return 0;"])
        )

    def _value(self, expression: Expression) -> str:
        """The name of a C variable that holds it."""
        if expression not in self._values:
            if isinstance(expression, Access):
                text = self._entry(expression)
            else:
                suffix = "f" if expression.dtype == torch.float32 else ""
                text = expression.template.format(*map(self._value, expression.operands), f=suffix)
            self._values[expression] = f"v{len(self._values)}"
            self._lines.append(f"{C_TYPES[expression.dtype]} {self._values[expression]} = {text};")
        return self._values[expression]

    def _entry(self, access: Access) -> str:
        terms = [
            f"i{k} * {access.strides[loop.axis]}"
            for k, loop in enumerate(self._loops)
            if access.strides[loop.axis]
        ]
        terms += [f"wrapped({self._value(pick.place)}, {pick.size}) * {pick.stride}" for pick in access.picks]
        return f"{self._names[access.buffer, access.offset]}[{' + '.join(terms) or 0}]"


def _gathers_along(access: Access, axis: int) -> bool:
    return any(index.strides[axis] for pick in access.picks for index in accesses(pick.place))

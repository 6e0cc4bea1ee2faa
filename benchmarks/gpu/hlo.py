"""Reading scheduled HLO, and the work of each of its kernels."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\w*\[([\d,]*)\]")

ALIASES = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple"}
ALIASES |= {"add-dependency", "after-all", "opt-barrier"}
_MOVES = ALIASES | {"broadcast", "concatenate", "copy", "dynamic-slice", "dynamic-update-slice"}
_MOVES |= {"gather", "iota", "pad", "reshape", "reverse", "slice", "transpose"}
_PART_READ = {"slice", "dynamic-slice", "gather"}
_IN_PLACE = {"dynamic-update-slice": 1, "scatter": -1}  # the operand that holds the update
OPERATIONS = dict.fromkeys(("divide", "remainder", "rsqrt", "sqrt"), 10) | dict.fromkeys(
    ("cosine", "erf", "exponential", "exponential-minus-one", "log", "log-plus-one"), 30
)
OPERATIONS |= dict.fromkeys(("logistic", "power", "sine", "tanh"), 30)


class Instruction(NamedTuple):
    name: str
    arrays: list[tuple[str, list[int]]]
    opcode: str
    operands: list["Instruction"]
    attributes: str

    @property
    def elements(self) -> int:
        return sum(math.prod(shape) for _, shape in self.arrays)

    @property
    def bytes(self) -> int:
        return sum(_width(kind) * math.prod(shape) for kind, shape in self.arrays)

    def find(self, pattern: str) -> str:
        found = re.search(pattern, self.attributes)
        return found[1] if found else ""


def _width(kind: str) -> int:
    return 1 if kind == "pred" else max(int(re.sub(r"\D", "", kind)) // 8, 1)


class Computation(NamedTuple):
    instructions: list[Instruction]
    root: Instruction


class Work(NamedTuple):
    """Of one kernel. `atomics` are the scattered additions, which go to `slots` places."""

    bytes: float
    float64: float
    other: float
    atomics: float
    slots: float


def parse(text: str) -> dict[str, Computation]:
    """By name, and the entry also under "ENTRY"."""
    module, known, names, root = {}, {}, [], None
    for line in text.splitlines():
        if header := _HEADER.match(line):
            names, known = [header[2], *(["ENTRY"] if header[1] else [])], {}
        elif found := _INSTRUCTION.match(line):
            is_root, name, shape, opcode, inside, attributes = found.groups()
            arrays = [(kind, _numbers(sizes)) for kind, sizes in _ARRAY.findall(shape)]
            operands = [known[x] for x in re.findall(r"%([\w.-]+)", inside)]
            known[name] = Instruction(name, arrays, opcode, operands, attributes)
            root = known[name] if is_root else root
        elif line == "}":
            module |= dict.fromkeys(names, Computation(list(known.values()), root))
    return module


def _numbers(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", text)]


def work(kernel: Instruction, module: dict[str, Computation]) -> Work:
    """Each element is read once and computed once, however many threads want it."""
    if kernel.opcode == "fusion":
        inside, root = module[kernel.find(r"calls=%([\w.-]+)")]
        inputs = [x for x in inside if x.opcode == "parameter"]
    else:
        inside, root, inputs = [kernel], kernel, kernel.operands
    users = defaultdict(list)
    for instruction in inside:
        for operand in instruction.operands:
            users[operand.name].append(instruction)
    moved = sum(_read(x, users) for x in inputs) + _written(root, kernel)
    doubles = sum(_operations(x, module) for x in inside if _is_float64(x))
    others = sum(_operations(x, module) for x in inside if not _is_float64(x))
    added = [x for x in inside if _is_atomic(x, module)]
    atomics = sum(x.operands[-1].elements for x in added)
    return Work(moved, doubles, others, atomics, sum(x.elements for x in added))


def _read(array: Instruction, users: dict[str, list[Instruction]]) -> float:
    def part(user: Instruction) -> float:
        if user.operands[0] is not array:
            return array.bytes
        if user.opcode in _PART_READ:
            return user.bytes
        if user.opcode == "bitcast" and users[user.name]:
            return _read(user, users)
        return 0 if user.opcode in _IN_PLACE else array.bytes

    return min(array.bytes, sum(map(part, users[array.name])))


def _written(result: Instruction, kernel: Instruction) -> float:
    if result.opcode in ("tuple", "bitcast"):
        return sum(_written(operand, kernel) for operand in result.operands)
    if result.opcode in _IN_PLACE:
        return min(result.bytes, result.operands[_IN_PLACE[result.opcode]].bytes)
    if _is_product(result):
        return _width(result.arrays[0][0]) * math.prod(result.arrays[0][1])  # not its workspace
    return result.bytes


def _is_float64(instruction: Instruction) -> bool:
    typed = instruction.operands[0] if instruction.opcode == "compare" else instruction
    return instruction.opcode != "select" and any(kind == "f64" for kind, _ in typed.arrays)


def _is_product(instruction: Instruction) -> bool:
    return instruction.opcode == "dot" or "lhs_contracting_dimensions" in instruction.attributes


def _is_atomic(instruction: Instruction, module: dict[str, Computation]) -> bool:
    if instruction.opcode != "scatter" or "unique_indices=true" in instruction.attributes:
        return False
    return module[instruction.find(r"to_apply=%([\w.-]+)")].root.opcode != "parameter"


def _operations(instruction: Instruction, module: dict[str, Computation]) -> float:
    opcode, elements = instruction.opcode, instruction.elements
    if opcode == "fusion":
        nested = work(instruction, module)
        return nested.float64 + nested.other
    if _is_product(instruction):
        axes = _numbers(instruction.find(r"lhs_contracting_dim\w+\W+([\d\",]*)"))
        length = math.prod(instruction.operands[0].arrays[0][1][axis] for axis in axes)
        return 2 * length * math.prod(instruction.arrays[0][1])
    if opcode == "reduce":
        return sum(operand.elements for operand in instruction.operands)
    if opcode == "reduce-window":
        return elements * math.prod(_numbers(instruction.find(r"size=([\dx]+)")))
    if opcode == "scatter":
        return instruction.operands[-1].elements
    if opcode == "sort":
        return elements * math.log2(max(elements, 2))
    return (
        0 if opcode in _MOVES or opcode == "custom-call" else elements * OPERATIONS.get(opcode, 1)
    )

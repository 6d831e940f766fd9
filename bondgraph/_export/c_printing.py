"""CasADi expressions, tables and texts in C99."""

from __future__ import annotations

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources

import casadi as ca

from bondgraph._export.names import printable
from bondgraph._numeric.operations import SX

_SUM, _PRODUCT, _ATOM = range(3)
_LONGEST_INLINED = 70
_CALLED = "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf floor ceil fabs"

# For each operation: its form, how tightly that binds, and how tightly each operand must.
_FORMS: dict[int, tuple[str, int, tuple[int, ...]]] = {
    ca.OP_ADD: ("{0} + {1}", _SUM, (_SUM, _PRODUCT)),
    ca.OP_SUB: ("{0} - {1}", _SUM, (_SUM, _PRODUCT)),
    ca.OP_NEG: ("-{0}", _SUM, (_ATOM,)),
    ca.OP_MUL: ("{0}*{1}", _PRODUCT, (_PRODUCT, _ATOM)),
    ca.OP_DIV: ("{0}/{1}", _PRODUCT, (_PRODUCT, _ATOM)),
    ca.OP_SQ: ("{0}*{0}", _PRODUCT, (_ATOM,)),
    ca.OP_TWICE: ("2.0*{0}", _PRODUCT, (_ATOM,)),
    ca.OP_INV: ("1.0/{0}", _PRODUCT, (_ATOM,)),
    ca.OP_SIGN: ("({0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0})", _ATOM, (_SUM,)),
    ca.OP_NOT: ("(double)({0} == 0)", _ATOM, (_SUM,)),
    ca.OP_AND: ("(double)({0} != 0 && {1} != 0)", _ATOM, (_SUM, _SUM)),
    ca.OP_OR: ("(double)({0} != 0 || {1} != 0)", _ATOM, (_SUM, _SUM)),
    ca.OP_IF_ELSE_ZERO: ("({0} != 0 ? {1} : 0.0)", _ATOM, (_SUM, _SUM)),
    ca.OP_CONSTPOW: ("pow({0}, {1})", _ATOM, (_SUM, _SUM)),
    **{
        operation: (f"(double)({{0}} {sign} {{1}})", _ATOM, (_SUM, _SUM))
        for operation, sign in ((ca.OP_LT, "<"), (ca.OP_LE, "<="), (ca.OP_EQ, "=="), (ca.OP_NE, "!="))
    },
    **{getattr(ca, f"OP_{name.upper()}"): (f"{name}({{0}})", _ATOM, (_SUM,)) for name in _CALLED.split()},
    **{
        getattr(ca, f"OP_{name.upper()}"): (f"{name}({{0}}, {{1}})", _ATOM, (_SUM, _SUM))
        for name in ("pow", "fmin", "fmax", "fmod", "atan2", "hypot", "copysign")
    },
}


def number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def string(text: str) -> str:
    """A literal of the text's UTF-8 bytes. A question mark is escaped, since two of them start a trigraph."""
    octets = text.encode("utf-8", "replace")
    return '"' + "".join(chr(c) if 32 <= c < 127 and chr(c) not in '"\\?' else f"\\{c:03o}" for c in octets) + '"'


def comment(text: str) -> str:
    plain = printable(text).encode("ascii", "backslashreplace").decode()
    return f"/* {re.sub(r'(?<=[*?])(?=[/?])|(?<=/)(?=[*])', ' ', plain)} */"


def table(declaration: str, entries: Iterable[str], end: str = "0") -> str:
    """A constant array. C has no empty ones, so each has a last entry to spare."""
    lines = [""]
    for entry in (*entries, end):
        if lines[-1] and len(lines[-1]) + len(entry) > 110:
            lines.append("")
        lines[-1] += f"{entry}, "
    return f"{declaration}[] = {{\n" + "".join(f"    {line.rstrip()}\n" for line in lines) + "};\n"


def counts(prefix: str, sizes: Mapping[str, int]) -> str:
    return "enum {\n" + ",\n".join(f"    {prefix}_{name} = {size}" for name, size in sizes.items()) + "\n};\n"


def heading(lines: Iterable[str]) -> str:
    return "".join(f"{comment(part)}\n" for line in lines for part in textwrap.wrap(line, 110))


def runtime(file: str, prefix: str) -> str:
    """One of the fixed parts of the C, with the model's own prefix on its names."""
    text = resources.files("bondgraph._export").joinpath("runtime", file).read_text("utf-8")
    return re.sub(r"\bmodel_", f"{prefix}_", text)


def entries(vector: SX) -> list[SX]:
    return list(ca.densify(vector).nonzeros())


def places(vectors: Mapping[str, SX]) -> dict[int, str]:
    """Where C finds each symbol, given the array that holds each vector."""
    return {
        symbol.element_hash(): f"{array}[{k}]"
        for array, vector in vectors.items()
        for k, symbol in enumerate(entries(vector))
    }


def function(
    signature: str, results: SX, symbols: Mapping[int, str], labels: Mapping[int, str] | None = None, into: str = "out"
) -> str:
    """A function that stores `results`. `symbols` and `labels` give the C and the names of nodes, by their hashes."""
    outputs, labels = entries(results), labels or {}
    nodes, uses = _sorted(outputs)
    texts: dict[int, tuple[str, int]] = {}
    lines: list[str] = []
    for key, (node, operands) in nodes.items():
        if node.is_symbolic():
            texts[key] = symbols[key], _ATOM
        elif node.is_constant():
            text = number(float(node))
            texts[key] = text, _SUM if text.startswith("-") else _ATOM
        else:
            form, binding, needed = _FORMS[node.op()]
            parts = [texts[each] for each in operands]
            text = form.format(*(part if has >= least else f"({part})" for (part, has), least in zip(parts, needed)))
            if uses[key] > 1 or key in labels or len(text) > _LONGEST_INLINED:
                remark = f" {comment(labels[key])}" if key in labels else ""
                lines.append(f"const double v{len(lines)} = {text};{remark}")
                text, binding = f"v{len(lines) - 1}", _ATOM
            texts[key] = text, binding
    lines += [f"{into}[{k}] = {texts[each.element_hash()][0]};" for k, each in enumerate(outputs)]
    code = re.sub(r"/\*.*?\*/", "", " ".join(lines))
    unused = [f"(void){name};" for name in re.findall(r"(\w+)[,)]", signature) if not re.search(rf"\b{name}\b", code)]
    return f"{signature}\n{{\n" + "".join(f"    {line}\n" for line in unused + lines) + "}\n"


def _sorted(outputs: Sequence[SX]) -> tuple[dict[int, tuple[SX, list[int]]], Counter[int]]:
    """Each node after its operands, and how often it is read."""
    nodes: dict[int, tuple[SX, list[int]]] = {}
    uses = Counter(each.element_hash() for each in outputs)
    pending = list(reversed(outputs))
    while pending:
        node = pending.pop()
        if node.element_hash() in nodes:
            continue
        operands = [] if node.is_leaf() else [node.dep(k) for k in range(node.n_dep())]
        if missing := [each for each in operands if each.element_hash() not in nodes]:
            pending += [node, *reversed(missing)]
            continue
        keys = [each.element_hash() for each in operands]
        nodes[node.element_hash()] = node, keys
        uses.update(keys * (2 if node.is_op(ca.OP_SQ) or node.is_op(ca.OP_SIGN) else 1))
    return nodes, uses

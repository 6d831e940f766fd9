"""Working out what a call to `connect` means."""

from __future__ import annotations

from typing import Any

from bondgraph._errors import ModelError, listing
from bondgraph._language.declarations import Parameter, SignalInput
from bondgraph._language.ports import Channel, Port
from bondgraph._language.signals import Reference, Signal
from bondgraph._language.statements import Body


class Terminal:
    """Something that takes bonds of any domain directly: an element, a port of a field, a vector of elements."""

    __slots__ = ()


def join(first: Any, second: Any, body: Body) -> None:
    """Record in `body` the bond or the signal that runs from `first` to `second`."""
    if isinstance(first, Terminal) and isinstance(second, Terminal) and not getattr(first, "_detects", False):
        body.links.append((first, second))
        return
    for item in (first, second):
        if not isinstance(item, Signal | Port | Channel | Terminal) and not hasattr(item, "_body"):
            raise ModelError(f"connect() takes components, ports and signals, not {item!r:.60}.")
    if isinstance(first, Signal):
        body.drives.append((first, _driven(first, second)))
    elif _gives_signal(first, second):
        output = Reference(first, first._output)
        body.drives.append((output, _driven(output, second)))
    elif isinstance(second, Signal):
        raise ModelError(
            f"'{_shown(first)}' is not a signal, so it cannot drive '{second!r}'. Give one of its variables."
        )
    else:
        body.links.append(_bond(first, second))


def _shown(item: Any) -> str:
    return str(getattr(item, "_label", None) or repr(item))


def _gives_signal(first: Any, second: Any) -> bool:
    if getattr(first, "_output", None) is None:
        return False
    if getattr(first, "_detects", False):
        return True
    return isinstance(second, Signal) or not first._terminals(True) or not _terminals(second, False)


def _driven(signal: Signal, target: Any) -> Reference:
    """The parameter that a signal sets: the one named, or else the target's only free signal input, or only input."""
    if isinstance(target, Reference):
        if not isinstance(target.component._declaration(target.name), Parameter):
            raise ModelError(f"'{target!r}' is worked out by the model, so '{signal!r}' cannot drive it.")
        return target
    if not hasattr(target, "_body"):
        raise ModelError(f"The signal '{signal!r}' cannot be connected to '{target!r}'. A signal drives a parameter.")
    declared = {name: each for name, each in (target._declared | target._extra).items() if isinstance(each, Parameter)}
    free = [name for name, each in declared.items() if isinstance(each, SignalInput) and name not in target._values]
    inputs = free or [name for name, each in declared.items() if each.input]
    if len(inputs) != 1:
        choices = listing((f"{target._label}.{name}" for name in inputs or declared), "or")
        raise ModelError(
            f"It is not clear what '{signal!r}' drives in '{target._label}'. Connect it to one of: {choices}."
        )
    return Reference(target, inputs[0])


def _terminals(item: Any, outward: bool) -> list[Any]:
    return [item] if isinstance(item, Signal | Port | Channel | Terminal) else list(item._terminals(outward))


def _kind(terminal: Any) -> str | None:
    if isinstance(terminal, Channel):
        return terminal.port.domain(terminal.key).name
    return terminal.kind if isinstance(terminal, Port) else None


def _fits(leaving: Any, entering: Any) -> bool:
    if _kind(leaving) is None or _kind(entering) is None:
        port, other = (leaving, entering) if _kind(leaving) else (entering, leaving)
        return not (isinstance(port, Port) and port.has_network) or hasattr(other, "elements")
    return _kind(leaving) == _kind(entering)


def _bond(first: Any, second: Any) -> tuple[Any, Any]:
    pairs = [(a, b) for a in _terminals(first, True) for b in _terminals(second, False) if _fits(a, b)]
    if len(pairs) > 1:
        pairs = [(a, b) for a, b in pairs if _is_main(first, a, True) and _is_main(second, b, False)] or pairs
    if len(pairs) == 1:
        return pairs[0]
    sides = f"'{_shown(first)}' offers {_offer(first, True)}; '{_shown(second)}' takes {_offer(second, False)}"
    if pairs:
        raise ModelError(
            f"'{_shown(first)}' can be connected to '{_shown(second)}' in several ways: {sides}. Name the ports."
        )
    raise ModelError(f"'{_shown(first)}' cannot be connected to '{_shown(second)}': {sides}.")


def _is_main(item: Any, terminal: Any, outward: bool) -> bool:
    return len(_terminals(item, outward)) == 1 or terminal is item._offered().get("outlet" if outward else "inlet")


def _offer(item: Any, outward: bool) -> str:
    terminals = _terminals(item, outward)
    shown = [f"{terminal!r} ({_kind(terminal)})" if _kind(terminal) else "a plain bond" for terminal in terminals]
    return ", ".join(shown) or f"no {'outlet' if outward else 'inlet'}"

"""Exact linearisation, by automatic differentiation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import casadi as ca
import numpy as np

from bondgraph._analysis.conservation import Sums
from bondgraph._analysis.forms import Form
from bondgraph._analysis.state_space import StateSpace
from bondgraph._errors import ModelError, SolverError, listing
from bondgraph._graph.structure import Kind, Structure
from bondgraph._numeric.calls import Array, Point, column
from bondgraph._numeric.newton import Sensitivity
from bondgraph._numeric.program import Program

_CLOSED = 1e-7
_MOST_NOTED = 500  # states; beyond that, looking for conserved quantities costs too much for a mere note


def differentiate(
    form: Form,
    point: Point,
    inputs: Sequence[str] | None,
    outputs: Sequence[str],
    states: Sequence[str] | None = None,
    *,
    sampled: Sequence[tuple[int, int]] = (),
    drop_conserved: bool = False,
) -> StateSpace:
    """The continuous model of a form without delays.

    `sampled` pairs discrete states with their next values. The former are the last inputs, the latter the last outputs.
    """
    program, structure, own = form.engine().program, form.structure, form.schedule.states
    state_names = [structure.label(each) for each in own]
    input_names = list(map(structure.label, structure.inputs()) if inputs is None else inputs)
    output_names = [*outputs, *(structure.label(target) for target, _ in sampled)]
    for what, names in (("inputs", input_names), ("states", states or [])):
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ModelError(f"{listing(repeated)} is named twice among the {what}.")

    # Each input is followed by those of its derivatives that the equations hold and the user did not list.
    listed = [_perturbed(structure, name) for name in input_names]
    chains = [[variable, *unlisted_derivatives(structure, variable, listed)] for variable in listed]
    chains += [[target] for target, _ in sampled]
    input_names += [structure.label(target) for target, _ in sampled]
    perturbed = [variable for chain in chains for variable in chain]
    if len(set(perturbed)) < len(perturbed):
        twice = [structure.label(each) for each, count in Counter(perturbed).items() if count > 1]
        raise ModelError(f"{listing(twice)} is named twice among the inputs.")
    read = [*map(structure.find, outputs), *(value for _, value in sampled)]
    symbols = ca.vertcat(program.x, program.vector(perturbed))
    slopes = form.kept.get(
        (program, tuple(perturbed), tuple(read)),
        lambda: Sensitivity(program, column([program.ode, program.vector(read)]), symbols),
    ).matrix(point)
    if not np.isfinite(slopes).all():
        row, at = np.argwhere(~np.isfinite(slopes))[0]
        of = [*(f"der({name})" for name in state_names), *output_names][row]
        by = structure.label([*own, *perturbed][at])
        raise SolverError(f"The slope of '{of}' with respect to '{by}' is not finite at this point.", variable=by)
    n = len(own)
    A, B, C, D = slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:]
    sizes = np.maximum(np.abs(point.x), form.engine().unit_sizes)
    sums = Sums(np.zeros((0, n)), [])
    if drop_conserved or n <= _MOST_NOTED:
        sums = form.conservation.sums(point, sizes, [program.slots[target] for target, _ in sampled], B)
    if states is not None:
        S, A, B, C = _in_coordinates(program, point, symbols, states, output_names, (A, B, C))
        state_names, sums = list(states), sums.seen_in(S, sizes)
    notes = [_conserved(sums, state_names, drop_conserved)] if sums.dependent else []
    if drop_conserved and sums.dependent:
        kept, directions = sums.independent, sums.directions()
        A, B, C, state_names = A[kept] @ directions, B[kept], C @ directions, [state_names[k] for k in kept]

    kept, names, first = [], [], 0
    for name, chain in zip(input_names, chains):
        order = _absorb_derivatives(A, B, C, D, first, len(chain))
        if order and inputs is not None:
            raise ModelError(
                f"The response to '{name}' is improper: an output follows its derivative, because it fixes a store "
                f"directly. Add 'der({name})' to the inputs."
            )
        kept += range(first, first + order + 1)
        names += [f"{'der(' * k}{name}{')' * k}" for k in range(order + 1)]
        first += len(chain)
    return StateSpace(A.copy(), B[:, kept], C.copy(), D[:, kept], state_names, names, output_names, notes=notes)


def _conserved(sums: Sums, names: Sequence[str], dropped: bool) -> str:
    tied = f"Conserved quantities tie {listing(names[k] for k in sums.dependent)} to the other states"
    return f"{tied}, so they are left out." if dropped else f"{tied}. drop_conserved=True leaves out their idle modes."


def _perturbed(structure: Structure, name: str) -> int:
    """The held variable that an input's name stands for. A source with a law has a probe for this."""
    if isinstance(name, str) and name.startswith("der(") and name.endswith(")"):
        if (rate := structure.rates.get(_perturbed(structure, name[4:-1]))) is None:
            raise ModelError(f"No equation holds '{name}', so it cannot be an input.")
        return rate
    if structure.names.get(name) in structure.probes:
        return structure.probes[structure.names[name]]
    return structure.find(name, "input", (Kind.INPUT, Kind.PARAMETER, Kind.FAULT, Kind.DISCRETE))


def unlisted_derivatives(structure: Structure, variable: int, listed: list[int]) -> list[int]:
    chain = [variable]
    while (rate := structure.rates.get(chain[-1])) is not None and rate not in listed:
        chain.append(rate)
    return chain[1:]


def _absorb_derivatives(A: Array, B: Array, C: Array, D: Array, first: int, count: int) -> int:
    """Shift the states so that an input's derivatives leave their equations. Return the highest left in an output."""
    size = np.abs(D)
    for k in range(first + count - 1, first, -1):
        size[:, k - 1] += np.abs(C) @ np.abs(B[:, k])
        B[:, k - 1] += A @ B[:, k]
        D[:, k - 1] += C @ B[:, k]
        B[:, k] = 0
    # A derivative's share counts as rounding if, even at the model's highest frequency, it is lost beside the rest.
    pace = np.abs(A).max(initial=0.0) or 1.0
    floor = 1e-11 * (
        size[:, first]
        + np.abs(C) @ np.abs(B[:, first]) / pace
        + np.abs(D[:, first : first + count]).max(initial=0.0) * 1e-3
    )
    left = [
        k
        for k in range(1, count)
        if (np.abs(D[:, first + k]) > np.maximum(1e-11 * size[:, first + k], floor / pace**k)).any()
    ]
    return max(left, default=0)


def _in_coordinates(
    program: Program, point: Point, symbols: ca.SX, names: Sequence[str], outputs: list[str], model: tuple[Array, ...]
) -> tuple[Array, Array, Array, Array]:
    """S = ds/dx, and A, B and C for s(x). They are exact away from rest too: S(x) f(x, u) is what is differentiated."""
    A, B, C = model
    n = len(A)
    chosen = program.vector(program.structure.find(name) for name in names)
    sensitivity = Sensitivity(program, chosen, symbols)
    S = sensitivity.matrix(point)
    if moved := [name for name, row in zip(names, S) if row[n:].any()]:
        raise ModelError(f"{listing(moved)} cannot be a state: it follows an input directly.")
    turning = _rate_of_slopes(program, point, chosen, symbols, sensitivity)
    S = S[:, :n]
    columns = np.abs(S).max(axis=0, initial=0.0)
    columns = 1 / np.where(columns > 0, columns, 1.0)
    rows = np.abs(S * columns).max(axis=1, initial=0.0)
    scaled = S * columns / np.where(rows > 0, rows, 1.0)[:, None]
    if not np.isfinite(S).all() or not len(names) or not n or np.linalg.matrix_rank(scaled, 1e-11) < len(names):
        raise ModelError(f"{listing(names)} cannot be the states: they are not independent at this point.")
    back = columns[:, None] * np.linalg.pinv(scaled) / rows
    rates = S @ A + turning[:, :n]
    for labels, matrix, size in ((names, rates, np.abs(S) @ np.abs(A)), (outputs, C, np.abs(C))):
        reduced = matrix @ back
        noise = (
            _CLOSED * (size + np.abs(reduced) @ np.abs(S))
            + 1e-13 * (size * columns).max(axis=1, initial=0.0)[:, None] / columns
        )
        for row, at in np.argwhere(np.abs(matrix - reduced @ S) > noise):
            missing = program.structure.label(program.schedule.states[at])
            raise ModelError(
                f"The states {listing(names)} are not a closed set: '{labels[row]}' also depends on '{missing}'."
            )
    return S, rates @ back, S @ B + turning[:, n:], C @ back


def _rate_of_slopes(program: Program, point: Point, chosen: ca.SX, symbols: ca.SX, sensitivity: Sensitivity) -> Array:
    """How d(chosen)/d(symbols) changes along the motion. It is zero at a steady state."""
    velocity = program.rates(point)
    if not program.implicit:
        return (
            program.jacobian(ca.jtimes(chosen, program.x, ca.SX(velocity)), symbols).matrix(point).toarray()
            if len(velocity)
            else sensitivity.matrix(point) * 0
        )
    solve = sensitivity.implicit_solver(point)
    implicit_velocity = -solve(program.jacobian(program.alg, program.x).matrix(point) @ velocity)
    along = ca.jtimes(
        column([chosen, program.alg]),
        ca.vertcat(program.x, program.z),
        ca.SX(np.concatenate((velocity, implicit_velocity))),
    )
    both = Sensitivity(program, along, symbols).matrix(point)
    result: Array = both[: chosen.numel()] - program.jacobian(chosen, program.z).matrix(point) @ solve(
        both[chosen.numel() :]
    )
    return result

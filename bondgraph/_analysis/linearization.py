"""Exact linearisation, by automatic differentiation."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from bondgraph._analysis.state_space import StateSpace
from bondgraph._errors import ModelError, SolverError, listing
from bondgraph._graph.structure import Kind, Structure
from bondgraph._numeric.calls import Array, Point, column
from bondgraph._numeric.newton import Sensitivity
from bondgraph._numeric.program import Program

_CLOSED = 1e-7


def linearize(
    program: Program,
    point: Point,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    states: Sequence[str] | None,
) -> StateSpace:
    structure, own = program.structure, program.schedule.states
    state_names = [structure.label(each) for each in own]
    input_names = list(map(structure.label, structure.inputs()) if inputs is None else inputs)
    output_names = list((structure.logged or states or state_names) if outputs is None else outputs)
    for what, names in (("inputs", input_names), ("states", states or [])):
        if (
            repeated := [name for name in set(names) if list(names).count(name) > 1]
            if len(set(names)) < len(names)
            else []
        ):
            raise ModelError(f"{listing(repeated)} is named twice among the {what}.")

    # Each input is followed by those of its derivatives that the equations hold and the user did not list.
    listed = [_perturbed(structure, name) for name in input_names]
    chains = [_chain(structure, variable, listed) for variable in listed]
    perturbed = [variable for chain in chains for variable in chain]
    read = [structure.find(name) for name in output_names]
    symbols = ca.vertcat(program.x, program.vector(perturbed))
    slopes = Sensitivity(program, column([program.ode, program.vector(read)]), symbols).matrix(point)
    if not np.isfinite(slopes).all():
        row, at = np.argwhere(~np.isfinite(slopes))[0]
        of = [*(f"der({name})" for name in state_names), *output_names][row]
        by = structure.label([*own, *perturbed][at])
        raise SolverError(f"The slope of '{of}' with respect to '{by}' is not finite at this point.", variable=by)
    n = len(own)
    A, B, C, D = slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:]
    if states is not None:
        A, B, C, D = _in_coordinates(program, point, symbols, states, output_names, (A, B, C, D))
        state_names = list(states)

    kept: list[int] = []
    names, first = [], 0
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
    return StateSpace(A.copy(), B[:, kept], C.copy(), D[:, kept], state_names, names, output_names)


def check_continuous(structure: Structure) -> None:
    if structure.delays:
        names = listing(delay.owner for delay in structure.delays)
        raise ModelError(f"A state-space model cannot hold the delay in {names}. Put a lag in its place to linearise.")
    if sampled := [rule.owner for rule in structure.rules if rule.period is not None]:
        raise ModelError(f"A continuous state-space model cannot hold {listing(sampled)}, which is sampled.")


def _perturbed(structure: Structure, name: str) -> int:
    """The held variable that an input's name stands for. A source with a law has a probe for this."""
    if isinstance(name, str) and name.startswith("der(") and name.endswith(")"):
        if (rate := structure.rates.get(_perturbed(structure, name[4:-1]))) is None:
            raise ModelError(f"No equation holds '{name}', so it cannot be an input.")
        return rate
    if structure.names.get(name) in structure.probes:
        return structure.probes[structure.names[name]]
    return structure.find(name, "input", (Kind.INPUT, Kind.PARAMETER, Kind.FAULT, Kind.DISCRETE))


def _chain(structure: Structure, variable: int, listed: list[int]) -> list[int]:
    chain = [variable]
    while (rate := structure.rates.get(chain[-1])) is not None and rate not in listed:
        chain.append(rate)
    return chain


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
    """The model for s(x), exact also where the point is not steady: der(s) = S(x) f(x, u) is what is differentiated."""
    A, B, C, D = model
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
    return rates @ back, S @ B + turning[:, n:], C @ back, D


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

"""The functions whose zeros end a smooth stretch, sorted by how those zeros are found."""

from __future__ import annotations

from enum import IntEnum

import casadi as ca
import numpy as np

from bondgraph._numeric.calls import column
from bondgraph._numeric.operations import SX
from bondgraph._numeric.program import Program


class Stake(IntEnum):
    """What is lost if a zero is missed."""

    VALIDITY = 0  # the error of a requirement comes late
    ACCURACY = 1  # the solver may step over a feature
    EVENT = 2


class Watches:
    """`clocks` are linear in time alone, so their zeros can be computed. `sampled` must be looked at along the way.

    Each of the latter has an owner and a stake. `paces` are the rates of the phases of periodic functions.
    """

    def __init__(self, program: Program) -> None:
        switching, states = program.switching, ca.vertcat(program.x, program.z)
        entries, merged = _whole_requirements(program, states)
        entries += [
            (watch, mode.owner, Stake.VALIDITY if number in program.guards else Stake.EVENT)
            for number, mode in enumerate(program.modes)
            if number not in merged
            for watch in mode.watches
        ]
        for delay, piece in zip(program.structure.delays, program.pieces):
            entries.append((program.position(delay) - piece[-1], delay.owner, Stake.EVENT))
        turns = column(switching.turns)
        features = column([*switching.corners, turns[np.flatnonzero(~depends(turns, states)).tolist(), 0]])
        values = column([*(watch for watch, _, _ in entries), features])
        owners = [owner for _, owner, _ in entries] + [""] * features.numel()
        stakes = np.array([stake for _, _, stake in entries] + [Stake.ACCURACY] * features.numel(), int)

        on_state = depends(values, states)
        timed = np.flatnonzero(depends(values, program.t) & ~on_state)
        curved = depends(ca.jacobian(column([values[timed.tolist(), 0]]), program.t), program.t)
        sampled = np.union1d(np.flatnonzero(on_state), timed[curved]).astype(int)
        self.clocks, self.sampled = (column([values[rows.tolist(), 0]]) for rows in (timed[~curved], sampled))
        self.owners, self.stakes = [owners[k] for k in sampled], stakes[sampled]

        phases = column(switching.phases)
        moving = ca.vertcat(program.t, program.x), ca.vertcat(1, program.ode)
        self.paces = column([ca.jtimes(phases, *moving)] if phases.numel() else [])


def _whole_requirements(program: Program, states: SX) -> tuple[list[tuple[SX, str, Stake]], set[int]]:
    """One watch for each requirement of several clauses, and the modes that it stands for.

    A clause may hover at its limit while another one holds, and must not stop the solver each time.
    """
    groups, modes = list(program.compound_guards.values()), program.modes
    if not groups:
        return [], set()
    broken, clauses = program.vector(program.compound_guards), [modes[k] for group in groups for k in group]
    symbols, updates = column(mode.symbol for mode in clauses), column(mode.update for mode in clauses)
    while ca.depends_on(broken, symbols):
        broken = ca.substitute(broken, symbols, updates)
    on_state = depends(column(mode.watches[0] for mode in clauses), states)
    ends = np.cumsum([len(group) for group in groups])
    kept = [k for k, group in enumerate(groups) if on_state[ends[k] - len(group) : ends[k]].all()]
    entries = [(0.5 - broken[k], modes[groups[k][0]].owner, Stake.VALIDITY) for k in kept]
    return entries, {number for k in kept for number in groups[k]}


def depends(expressions: SX, symbols: SX) -> np.ndarray:
    """Which of the expressions hold any of the symbols."""
    if not expressions.numel() or not symbols.numel():
        return np.zeros(expressions.numel(), bool)
    return np.array(ca.which_depends(ca.densify(expressions), symbols, 1, True), bool)

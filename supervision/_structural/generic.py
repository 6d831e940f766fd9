"""Generic points of a model: values that satisfy its algebraic equations and are otherwise nothing special."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bondgraph._errors import Error, ModelWarning
from bondgraph._graph.structure import Kind, Structure
from bondgraph._numeric.calls import Array, Point, column
from bondgraph._numeric.program import Program
from bondgraph._numeric.watches import depends
from bondgraph._simulation.scenario import Scenario
from bondgraph._simulation.start import Beginning
from bondgraph._symbolic.functions import Expr
from bondgraph._symbolic.law import exact
from bondgraph._symbolic.parser import symbol
from bondgraph._system import System

COUNT = 2
_STEADY = (Kind.PARAMETER, Kind.CONSTANT, Kind.FAULT, Kind.PROBE)


class GenericPoints:
    """`COUNT` points near the start of a run. `structure` is the system's, and may have further variables."""

    def __init__(self, system: System, structure: Structure) -> None:
        self._system, self._structure = system, structure
        self._scenario = Scenario(system._schedule)

    @cached_property
    def parameters(self) -> dict[Expr, Expr]:
        """Their symbols and values."""
        return {symbol(name): exact(value) for name, value in self._system.parameters.items()}

    @cached_property
    def _start(self) -> Beginning | None:
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                return Beginning(self._system._engine(self._scenario), self._scenario)
        except Error:
            return None

    @cached_property
    def _at_start(self) -> Array:
        return self._read(self._start.point if self._start else None)

    def guess(self, variable: int) -> tuple[float, float]:
        """The value with which a run starts, and a size by which the plant's may well differ."""
        value, states = float(np.nan_to_num(self._at_start[variable])), self._system._schedule.states
        if self._start and variable in states:
            return value, max(float(self._start.sizes[states.index(variable)]), abs(value) / 2)
        return value, max(abs(value), float(np.abs(self.usual[variable]).max()))

    @cached_property
    def _plain(self) -> Array:
        return self._draw({})

    @cached_property
    def usual(self) -> Array:
        """A row per variable. Nothing that can vary is zero."""
        return self._without_zeros(self._plain)

    def within(self, mode: Mapping[int, float]) -> tuple[Array, set[int]]:
        """The points with some variables fixed; and those variables, with all that they bring to zero."""
        drawn = self._draw(mode)
        stilled = np.flatnonzero((drawn == 0).all(axis=1) & (self._plain != 0).all(axis=1)).tolist()
        fixed = dict.fromkeys(stilled, 0.0) | dict(mode)
        values = self._without_zeros(drawn)
        for variable, value in fixed.items():
            values[variable] = value
        return values, set(fixed)

    @cached_property
    def _computed(self) -> list[int]:
        values = self._program.values
        return [k for k in range(len(self._system._flat.structure.quantities)) if values[k] is not None]

    @cached_property
    def _program(self) -> Program:
        return self._system._engine(self._scenario).program

    @cached_property
    def _varies(self) -> NDArray[np.bool_]:
        """Whether each variable follows from more than parameters."""
        varies = np.array([each.kind not in _STEADY for each in self._structure.quantities])
        if self._start:
            program = self._program
            held = program.vector(self._structure.of_kind(Kind.INPUT, Kind.DISCRETE))
            moving = column(
                [program.t, program.x, program.z, held, *program.pieces, *(each.symbol for each in program.modes)]
            )
            varies[self._computed] = depends(program.vector(self._computed), moving)
        return varies

    def _without_zeros(self, values: Array) -> Array:
        random = np.random.default_rng(1).uniform(0.2, 0.8, values.shape)
        return np.where((self._varies[:, None] & (values == 0)) | ~np.isfinite(values), random, values)

    def _draw(self, mode: Mapping[int, float]) -> Array:
        random, columns = np.random.default_rng(0), []
        for _ in range(COUNT):
            point = None
            if self._start:
                engine, point = self._system._engine(self._scenario), self._start.point.copy()
                shares = random.uniform(0.02, 0.1, (2, len(point.x)))
                point.t, point.x = random.uniform(1, 2), point.x * (1 + shares[0]) + shares[1] * self._start.sizes
                for variable in self._structure.of_kind(Kind.INPUT, Kind.DISCRETE):
                    slot, share = engine.program.slots[variable], random.uniform(0.02, 0.1)
                    point.p[slot] = mode.get(variable, point.p[slot] * (1 - share) or 5 * share)
                try:
                    engine.settle(point, check=False)
                except Error:
                    point = None
            columns.append(self._read(point))
        return np.array(columns).T

    def _read(self, point: Point | None) -> Array:
        """All variables, NaN where the model cannot tell."""
        values = np.array([each.value if each.kind in _STEADY else np.nan for each in self._structure.quantities])
        if point is not None:
            values[self._computed] = self._program.reader(self._computed)(point)
        return values

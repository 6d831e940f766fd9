"""Writing out the constraints of a derivation in terms of the logged signals."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import sympy
from sympy.core.function import AppliedUndef

from bondgraph._equations.closed_form import signal_named, solve_linear, stand_in
from bondgraph._equations.matching import Block, reachable
from bondgraph._graph.structure import Equation
from bondgraph._symbolic.functions import Expr, size, t
from bondgraph.supervision._calculus import Unwritable, differentiate
from bondgraph.supervision._delays import Line, advanced, earlier
from bondgraph.supervision._structural.derivation import Derivation
from bondgraph.supervision._structural.forms import Form, on_usual_branch

_LARGEST = 20_000  # parts in an expression; each store eliminated can double them

_Crossed = tuple[tuple[Form, bool], ...]  # delays, each crossed forward or back


class Writer:
    """The closed forms of the healthy plant. A torn variable stands for itself, like a signal."""

    def __init__(self, derivation: Derivation) -> None:
        self.derivation = derivation
        self._constraints = derivation.forms.constraints
        self._values: dict[int, Expr] = {}

    def value(self, variable: int) -> Expr:
        """A known or derived variable. The stack stands in for recursion."""
        values, stack, made = self._values, [variable], self.derivation.made
        while stack:
            top = stack[-1]
            how = made.get(top)
            own = how.unknowns if isinstance(how, Block) else (top,)
            if top in values:
                stack.pop()
            elif missing := [each for each in self.derivation.sources(top) if each not in own and each not in values]:
                stack += missing
            else:
                found = self._worked_out(top, how)
                if max(map(size, found)) > _LARGEST:
                    raise Unwritable
                values.update(zip(own, found))
        return values[variable]

    def residual(self, form: Form) -> Expr:
        """What a constraint that is left over says to be zero."""
        if form.equation is None:
            return self.value(form.variables[1]) - differentiate(self.value(form.variables[0]))
        if delay := self._constraints.delays.get(form.constraint):
            return tidied(self.value(delay.output) - earlier(self._operand(form, delay.signal), self._line(form)))
        law, variables = self._equation(form)[:2]
        return tidied(law.residual.substitute([self._operand(form, each) for each in variables]))

    def conditions(self, form: Form) -> tuple[Expr, ...]:
        """The inequalities under which a form, and all that it rests on, is on the branch that was taken."""
        conditions = []
        for how, solved, crossed in self._uses(form):
            for term in how.conditions if isinstance(how, Form) else ():
                assert isinstance(how, Form)
                variables = self._constraints.variables[how.constraint]
                values = [self.value(each) if k in term.uses else None for k, each in enumerate(variables)]
                side = self._without_positive_factors(term.substitute(values))
                for delay, forward in crossed:
                    side = earlier(side, self._line(delay)) if forward else advanced(side, *self._line(delay))
                # At a limit the output no longer tells what went in, so a law solved back must be clear of it.
                strict = any(variables[k] == solved for k in term.uses)
                if not (side.is_positive if strict else side.is_nonnegative):
                    conditions.append(sympy.Rel(side, 0, ">" if strict else ">=", evaluate=False))
        return tuple(dict.fromkeys(conditions))

    def _uses(self, form: Form) -> Iterator[tuple[Form | Block | None, int, _Crossed]]:
        """The form and all that it rests on, each with the variable that it gives and the delays from there on."""
        queue: list[tuple[int, _Crossed]] = [(-1, ())]
        seen = set(queue)
        for solved, crossed in queue:
            how = form if solved < 0 else self.derivation.made.get(solved)
            yield how, solved, crossed
            sources = [(each, crossed) for each in (form.variables if solved < 0 else self.derivation.sources(solved))]
            if isinstance(how, Form) and (delay := self._constraints.delays.get(how.constraint)):
                forward = solved != delay.signal
                near = [delay.clock, delay.output if solved < 0 else solved]
                far = delay.signal if forward else delay.output, ((how, forward), *crossed)
                sources = [*((each, crossed) for each in near), far]
            queue += [each for each in dict.fromkeys(sources) if each not in seen]
            seen.update(sources)

    def _line(self, form: Form) -> Line:
        delay = self._constraints.delays[form.constraint]
        return Line(self._operand(form, delay.length), self._operand(form, delay.clock))

    def _equation(self, form: Form) -> Equation:
        assert form.equation is not None
        return form.equation

    def _operand(self, form: Form, variable: int) -> Expr:
        return self.value(variable)

    def _worked_out(self, variable: int, how: Form | Block | None) -> list[Expr]:
        if how is None:
            name = self._constraints.signals.get(variable)
            if name is None and variable in self.derivation.torn:
                name = self._constraints.structure.label(variable)
            return [signal_named(name) if name else stand_in(self._constraints.structure, variable)]
        if isinstance(how, Block):
            return self._loop(how)
        if how.equation is None:
            return [differentiate(self._values[how.variables[0]])]
        if delay := self._constraints.delays.get(how.constraint):
            if variable == delay.output:
                return [earlier(self._operand(how, delay.signal), self._line(how))]
            return [advanced(self._operand(how, delay.output), *self._line(how))]
        law, variables = self._equation(how)[:2]
        if (term := law.solved(variables.index(variable))) is None:
            raise Unwritable
        return [term.substitute([None if each == variable else self._operand(how, each) for each in variables])]

    def _loop(self, block: Block) -> list[Expr]:
        forms = [self.derivation.forms.whole[number] for number in block.equations]
        holder = {each: form for form in forms for each in self._equation(form).variables}
        holder |= {each: form for form in forms for each in form.variables}
        local = Block(tuple(range(len(forms))), block.unknowns)
        solution = solve_linear(list(map(self._equation, forms)), local, lambda each: self._operand(holder[each], each))
        if solution is None:
            raise Unwritable
        return solution

    def _without_positive_factors(self, condition: Expr) -> Expr:
        structure, kept = self._constraints.structure, []
        for factor in sympy.Mul.make_args(sympy.factor_terms(condition)):
            base = factor.as_base_exp()[0]
            declared = (
                structure.quantities[structure.names[base.name]].declaration if base.is_Symbol and base != t else None
            )
            if not (factor.is_positive or (declared and declared.above is not None and declared.above >= 0)):
                kept.append(factor)
        return tidied(sympy.Mul(*kept))


class FaultyWriter(Writer):
    """The same with the fault `modes` left in, as signals, so that an ARR is zero also at their true sizes.

    What only a faulty law reads, such as the pressure at a leak, is taken as the healthy laws give it.
    """

    def __init__(self, healthy: Writer, modes: Collection[int]) -> None:
        super().__init__(healthy.derivation)
        self._healthy, self._modes = healthy, modes
        self._open: list[Form] = []  # those that wait for a value which only their faulty law reads

    def _equation(self, form: Form) -> Equation:
        equation = self._constraints.faulty(form.constraint, self._modes)
        return on_usual_branch(equation) if form.conditions else equation

    def _operand(self, form: Form, variable: int) -> Expr:
        if variable in self._modes:
            return signal_named(self._constraints.structure.label(variable))
        if variable in form.variables:
            return self.value(variable)
        # A sampled law that a fault makes read its own last output has no continuous form here.
        if not self.derivation.determines(variable) or any(
            variable == k for k, _ in self._constraints.sampled.values()
        ):
            raise Unwritable
        healthy = self._healthy.value(variable)
        # What is advanced along a line can only be moved back along the same one, faults and all.
        if not healthy.has(advanced) or {form, *self._open} & {*map(self.derivation.made.get, self._behind(variable))}:
            return healthy
        self._open.append(form)
        try:
            return self.value(variable)
        finally:
            self._open.pop()

    def _behind(self, variable: int) -> Collection[int]:
        return reachable([variable], self.derivation.sources)


def names_in(expression: Expr) -> set[str]:
    """The signals that an expression holds."""
    return {each.name for each in expression.atoms(AppliedUndef)}


def tidied(expression: Expr) -> Expr:
    """Without the factors of 1.0 that a constant and its inverse leave."""
    ones = [each for each in expression.atoms(sympy.Float) if abs(abs(each) - 1) < 1e-15]
    return expression.xreplace({each: sympy.sign(each) for each in ones}) if ones else expression

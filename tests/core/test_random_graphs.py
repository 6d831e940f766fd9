"""Random linear bond graphs against their raw equations, solved independently and exactly as a descriptor system."""

import itertools
import random
import warnings
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
import sympy
from netlist import load
from scipy.linalg import expm
from sympy.polys.matrices import DomainMatrix

import bondgraph as bg

SEEDS = range(80)


def random_graph(seed):
    """Junctions joined in a tree with some extra bonds, some through a TF or GY, and one-ports hung on them."""
    draw = random.Random(seed)
    elements, bonds = [], []

    def add(kind, **more):
        elements.append({"name": f"{kind}_{len(elements)}", "kind": kind, **more})
        return elements[-1]["name"]

    def value():
        return draw.choice([0.25, 0.5, 1.0, 1.0, 1.5, 2.0, 3.0])

    junctions = [add(draw.choice("01")) for _ in range(draw.randint(1, 6))]
    pairs = [(junction, draw.choice(junctions[:k])) for k, junction in enumerate(junctions) if k]
    pairs += [draw.sample(junctions, 2) for _ in range(draw.choice([0, 0, 1, 2, 3]) * (len(junctions) > 1))]
    for pair in pairs:
        tail, head = draw.sample(list(pair), 2)
        if kind := draw.choice([None, None, None, "TF", "GY"]):
            middle = add(kind, value=value() * draw.choice([1, 1, -1]))
            bonds += [[tail, middle], [middle, head]]
        else:
            bonds.append([tail, head])
    for junction in junctions:
        bonds += [[junction, add(draw.choice("RRCI"), value=value())] for _ in range(draw.choice([0, 1, 1, 2, 2]))]
        bonds.append([junction, add("De" if junction[0] == "0" else "Df")])
    for _ in range(draw.choice([1, 1, 2])):
        bonds.append([add(draw.choice(["Se", "Sf"]), value=value()), draw.choice(junctions)])
    return {"elements": elements, "bonds": bonds}


class Descriptor:
    """(G + s H) v = B u, where v holds the effort and flow of every bond."""

    def __init__(self, case):
        bonds, size = case["bonds"], 2 * len(case["bonds"])
        self.sources = [each["name"] for each in case["elements"] if each["kind"] in ("Se", "Sf")]
        self.G, self.H, self.B = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, len(self.sources)))
        self.readings, rows = {}, iter(range(size))

        def equation(plain, rates=(), source=None):
            row = next(rows)
            for matrix, terms in ((self.G, plain), (self.H, rates)):
                for column, weight in terms:
                    matrix[row, column] += weight
            if source:
                self.B[row, self.sources.index(source)] = 1

        for element in case["elements"]:
            name, kind, m = element["name"], element["kind"], element.get("value")
            ends = [(2 * k, 1) for k, bond in enumerate(bonds) if bond[1] == name]
            ends += [(2 * k, -1) for k, bond in enumerate(bonds) if bond[0] == name]
            e, f = ends[0][0], ends[0][0] + 1
            if kind in "01":
                for other, _ in ends[1:]:
                    equation([(e + int(kind), 1), (other + int(kind), -1)])
                equation([(other + 1 - int(kind), sign) for other, sign in ends])
            elif kind in ("TF", "GY"):
                e2, f2 = ends[1][0], ends[1][0] + 1
                equation([(e, 1), (e2 if kind == "TF" else f2, -m)])
                equation([(f2 if kind == "TF" else e2, 1), (f, -m)])
            elif kind == "R":
                equation([(e, 1), (f, -m)])
            elif kind in "CI":
                equation([(f if kind == "C" else e, 1)], [(e if kind == "C" else f, -m)])
            elif kind in ("Se", "Sf"):
                equation([(e if kind == "Se" else f, 1)], source=name)
            else:
                equation([(f if kind == "De" else e, 1)])
                self.readings[name] = e if kind == "De" else f

    def characteristic(self):
        """The coefficients of det(G + s H), highest first; none if it vanishes for every s."""

        def determinant(s):
            rows = [[sympy.QQ(*Fraction(entry).as_integer_ratio()) for entry in row] for row in self.G + s * self.H]
            return sympy.QQ.to_sympy(DomainMatrix(rows, self.G.shape, sympy.QQ).to_sparse().det())

        points = [(s, determinant(s)) for s in range(np.count_nonzero(self.H) + 1)]
        polynomial = sympy.Poly(sympy.interpolate(points, bg.t), bg.t)
        return [] if polynomial.is_zero else [float(each) for each in polynomial.monic().all_coeffs()]

    def transfer(self, s):
        return np.linalg.solve(self.G + s * self.H, self.B)[list(self.readings.values())]


def disguised(case, seed):
    """The same graph with its elements renamed, and them and its bonds in another order."""
    draw = random.Random(seed)
    names = {
        each["name"]: f"x{number}"
        for each, number in zip(case["elements"], draw.sample(range(999), len(case["elements"])))
    }
    elements = [each | {"name": names[each["name"]]} for each in draw.sample(case["elements"], len(case["elements"]))]
    return {
        "elements": elements,
        "bonds": [[names[a], names[b]] for a, b in draw.sample(case["bonds"], len(case["bonds"]))],
    }, names


def transfer(system, sources, outputs, s):
    linear = system.linearize(outputs=outputs)
    response = linear.C @ np.linalg.solve(s * np.eye(len(linear.A)) - linear.A, linear.B) + linear.D
    columns = np.zeros((len(outputs), len(sources)), complex)
    for name, column in zip(linear.inputs, response.T):
        columns[:, sources.index(name.replace("der(", "").rstrip(")"))] += column * s ** name.count("der(")
    return linear, columns


def assert_strokes_obey_the_rules(graph, dependent):
    takes = Counter(stroke for _, _, stroke in graph.edges(data="stroke"))
    for node, kind in graph.nodes(data="kind"):
        integral = {"C": 0, "I": 1}.get(kind, 0) ^ (node in dependent)
        allowed = {
            "0": [1],
            "1": [graph.degree(node) - 1],
            "TF": [1],
            "GY": [0, 2],
            "R": [0, 1],
            "C": [integral],
            "I": [integral],
        }
        assert takes[node] in allowed.get(kind, [kind in ("Sf", "De")]), node


def check(seed):
    case = random_graph(seed)
    raw = Descriptor(case)
    characteristic = raw.characteristic()
    for variant, names in ((case, {}), disguised(case, seed)):
        if not characteristic:
            with pytest.raises(bg.ModelError):
                load(variant).compile()
            continue
        system = load(variant).compile()
        sources, outputs = ([names.get(name, name) for name in group] for group in (raw.sources, raw.readings))
        with warnings.catch_warnings(action="ignore", category=bg.ModelWarning):
            for s in (0.3 + 1.7j, 2.1 - 0.4j):
                linear, response = transfer(system, sources, outputs, s)
                np.testing.assert_allclose(response, raw.transfer(s), rtol=1e-8, atol=1e-9)
        np.testing.assert_allclose(np.poly(linear.poles()), characteristic, rtol=1e-7, atol=1e-8)
        assert_strokes_obey_the_rules(system.causality.graph, system.causality.dependent)
    return "singular" if not characteristic else (bool(system.causality.dependent), bool(system.causality.loops))


@pytest.mark.parametrize("seed", SEEDS)
def test_poles_and_transfer_functions_match_in_any_order_or_the_graph_is_refused(seed):
    assert check(seed)


def test_the_seeds_cover_loops_dependent_stores_and_singular_graphs():
    assert {check(seed) for seed in SEEDS[:40]} == {
        "singular",
        (False, False),
        (False, True),
        (True, False),
        (True, True),
    }


@pytest.mark.parametrize("seed", SEEDS[:30])
def test_step_response_matches_the_matrix_exponential_and_junctions_conserve_power(seed):
    """Where a source fixes a store, the step is an impulse that shares out the contents."""
    case = next(each for each in map(random_graph, itertools.count(1000 * seed)) if Descriptor(each).characteristic())
    system = load(case).compile()
    with warnings.catch_warnings(action="ignore", category=bg.ModelWarning):
        run, linear = system.simulate([0.7]), system.linearize()
    count, u = len(linear.A), np.array([system.inputs.get(name, 0.0) for name in linear.inputs])
    augmented = np.zeros((count + 1, count + 1))
    augmented[:count] = np.column_stack([linear.A, linear.B @ u])
    expected = linear.C @ expm(0.7 * augmented)[:count, -1] + linear.D @ u
    np.testing.assert_allclose([run[name][0] for name in linear.outputs], expected, rtol=1e-6, atol=1e-7)
    signs = {"R": 1, "C": 1, "I": 1, "Se": -1, "Sf": -1}
    powers = [
        signs[each["kind"]] * run[f"{each['name']}.e"][0] * run[f"{each['name']}.f"][0]
        for each in case["elements"]
        if each["kind"] in signs
    ]
    assert abs(sum(powers)) <= 1e-8 * (1 + sum(map(abs, powers)))

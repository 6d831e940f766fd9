"""The contents of a tree of plug-flow pipes as queues of parcels, which is exact while flows change by steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array

SLIVER = 1e-10
"""The share of a volume or of a span of time that counts as rounding."""

_ALIKE = 1e-12


class Steps(NamedTuple):
    """A function that has `values[k]` up to `ends[k]`, from 0 or from the end before. It is right-continuous."""

    ends: Array
    values: Array

    def at(self, places: Array | float) -> Array:
        found: Array = self.values[np.minimum(np.searchsorted(self.ends, places, "right"), len(self.ends) - 1)]
        return found

    @property
    def widths(self) -> Array:
        return np.diff(self.ends, prepend=0.0)

    def then(self, later: Steps) -> Steps:
        return Steps(np.append(self.ends, self.ends[-1] + later.ends), np.concatenate((self.values, later.values)))

    def cut(self, start: float, length: float) -> Steps:
        """That part of it, moved to start at 0."""
        sliver = SLIVER * length
        first = min(int(np.searchsorted(self.ends, start + sliver, "right")), len(self.ends) - 1)
        last = min(max(int(np.searchsorted(self.ends, start + length - sliver)), first), len(self.ends) - 1)
        return Steps(np.append(self.ends[first:last] - start, length), self.values[first : last + 1])

    def merged(self) -> Steps:
        """The same with equal neighbours joined. Its values are vectors."""
        kept = np.append(np.abs(np.diff(self.values, axis=0)).max(axis=1) > _ALIKE, True)
        return Steps(self.ends[kept], self.values[kept])


def constant(value: Array, end: float) -> Steps:
    return Steps(np.array([end]), value[None])


def summed(terms: Sequence[Steps]) -> Steps:
    """The sum of functions that end together, which may be at infinity."""
    if len(terms) == 1:
        return terms[0]
    inner = np.sort(np.concatenate([each.ends[:-1] for each in terms]))
    inner = inner[np.diff(inner, append=np.inf) > SLIVER * inner]
    starts = np.append(0.0, inner)
    return Steps(np.append(inner, terms[0].ends[-1]), np.sum([each.at(starts) for each in terms], axis=0))


class Tree(NamedTuple):
    """Streams are numbered: the bases, then the pipes with upstream ones first, then the product.

    `inputs` gives the streams that enter each pipe, and last those that enter the product. `members` has a row per
    stream, with 1 for each base in it.
    """

    inputs: list[list[int]]
    volumes: Array
    members: Array


class Contents:
    """What the pipes hold: for each, the fractions of the bases against the volume from its outlet."""

    def __init__(self, tree: Tree, flows: Array, stated: Sequence[Steps | None] = ()) -> None:
        """Behind what is `stated` of it, a pipe is full of what enters it at those flows of the bases."""
        self.tree = tree
        self.pipes: list[Steps] = []
        rates, leaving = tree.members @ flows, list(np.eye(len(flows)))
        for k, volume in enumerate(tree.volumes.tolist()):
            weights = rates[tree.inputs[k]]
            entering = np.average([leaving[each] for each in tree.inputs[k]], 0, weights if weights.any() else None)
            pipe = constant(entering, volume)
            if stated and (front := stated[k]) is not None:
                pipe = front.then(pipe).cut(0.0, volume)
            self.pipes.append(pipe)
            leaving.append(pipe.values[0])

    def advance(self, flows: Array, duration: float) -> Steps:
        """Let those flows run. Return the fractions in the product against time, which are 0 if there is none."""
        tree, rates = self.tree, (self.tree.members @ flows).tolist()
        streams = [constant(each, duration) for each in np.diag(flows)]
        for k, volume in enumerate(tree.volumes.tolist()):
            stream, rate = summed([streams[each] for each in tree.inputs[k]]), rates[len(streams)]
            if volume > 0 and rate * duration > 0:
                line = self.pipes[k].then(Steps(stream.ends * rate, stream.values / rate))
                self.pipes[k], gone = line.cut(rate * duration, volume).merged(), line.cut(0.0, rate * duration)
                stream = Steps(np.append(gone.ends[:-1] / rate, duration), gone.values * rate)
            streams.append(stream)
        product = summed([streams[each] for each in tree.inputs[-1]])
        return Steps(product.ends, product.values / (rates[-1] or 1.0))

    def leaving(self, flows: Array) -> Array:
        """The fractions in the product as soon as those flows are applied."""
        fractions: Array = self.outlook(flows).values[0] @ flows / (flows.sum() or 1.0)
        return fractions

    def outlook(self, timing: Array) -> Steps:
        """Against the time from now, the matrix that takes the fractions fed from now on to those in the product.

        The parcels move as they would at the flows `timing`. The last step has no end.
        """
        tree, rates = self.tree, (self.tree.members @ timing).tolist()
        streams = [constant(np.diag(each), np.inf) for each in np.eye(len(timing))]
        for k, pipe in enumerate(self.pipes):
            stream, rate = summed([streams[each] for each in tree.inputs[k]]), rates[len(streams)]
            if tree.volumes[k] > 0:
                held = pipe.values[:, :, None] * tree.members[len(streams)]
                stream = Steps(pipe.ends / rate, held).then(stream) if rate > 0 else constant(held[0], np.inf)
            streams.append(stream)
        return summed([streams[each] for each in tree.inputs[-1]])

"""Disjoint sets, without recursion."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Generic, TypeVar

Member = TypeVar("Member", bound=Hashable)


class Partition(Generic[Member]):
    """Union-find. It stores nothing for a member that was never joined, which networkx's cannot do."""

    def __init__(self) -> None:
        self._parent: dict[Member, Member] = {}

    def root(self, member: Member) -> Member:
        parent = self._parent
        while member in parent:
            above = parent[member]
            if above in parent:
                above = parent[member] = parent[above]
            member = above
        return member

    def join(self, first: Member, second: Member) -> None:
        first, second = self.root(first), self.root(second)
        if first != second:
            self._parent[second] = first

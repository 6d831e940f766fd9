"""Finding the nodes of an OPC UA server that hold a model's signals."""

from __future__ import annotations

import asyncio
import re
from collections.abc import Collection, Mapping
from typing import Any

from asyncua import ua

from bondgraph._errors import DataError, listing, nearest

_NODE_ID = re.compile(r"(?:ns=\d+;|nsu=(.+?);)?([isgb]=.+)")
_MOST_BROWSED, _AT_ONCE = 5000, 20
_NOT_READABLE = (
    "BadNodeIdUnknown",
    "BadNodeIdInvalid",
    "BadNotReadable",
    "BadUserAccessDenied",
    "BadAttributeIdInvalid",
)


async def find_nodes(client: Any, tags: Mapping[str, str], required: Collection[str]) -> dict[str, Any]:
    """The node of each signal, whose tag is a node id or a variable's name. One not `required` may have none."""
    named = {} if all(map(_NODE_ID.fullmatch, tags.values())) else await _variables(client)
    nodes = {}
    for name, tag in tags.items():
        found = [await _node_id(client, tag)] if _NODE_ID.fullmatch(tag) else named.get(tag.lower(), [])
        advice = f"Give its node id, as in --node '{name}=ns=2;s=Plant.{name}'."
        if len(found) > 1:
            raise DataError(
                f"it has several variables '{tag}': {listing(each.to_string() for each in found)}. {advice}"
            )
        if found:
            nodes[name] = client.get_node(found[0])
        elif name in required:
            offer = nearest(tag, named)
            raise DataError(f"no variable '{tag}' was found on it. {f'{offer} ' * offer.startswith('Did')}{advice}")
    for (name, node), present in zip(nodes.items(), await client.read_attributes(nodes.values())):
        where, value = f"the node {node.nodeid.to_string()}, for '{name}',", present.Value and present.Value.Value
        if present.StatusCode is not None and present.StatusCode.name in _NOT_READABLE:
            raise DataError(f"{where} cannot be read: {present.StatusCode.name}.")
        if not isinstance(value, int | float | None):
            raise DataError(f"{where} holds {value!r:.40}, which is not a number.")
    return nodes


async def stated_unit(client: Any, node: Any) -> str | None:
    for child in await node.get_children_descriptions():
        if child.BrowseName.Name == "EngineeringUnits":
            (units,) = await client.read_values([client.get_node(child.NodeId)])
            return getattr(getattr(units, "DisplayName", None), "Text", None) or None
    return None


async def _node_id(client: Any, text: str) -> Any:
    match = _NODE_ID.fullmatch(text)
    assert match
    if uri := match[1]:
        if uri not in (spaces := await client.get_namespace_array()):
            raise DataError(f"it has no namespace '{uri}'. {nearest(uri, spaces)}")
        text = f"ns={spaces.index(uri)};{match[2]}"
    space, _, identifier = text.partition(";") if text.startswith("ns=") else ("ns=0", "", text)
    try:
        # asyncua would split a string identifier at its semicolons.
        return ua.NodeId(identifier[2:], int(space[3:])) if identifier[0] == "s" else ua.NodeId.from_string(text)
    except (ua.UaError, ValueError):
        raise DataError(f"'{text}' is not a node id.") from None


async def _variables(client: Any) -> dict[str, list[Any]]:
    """The ids of the variables nearest to the Objects folder, by browse name in lower case."""
    found: dict[str, list[Any]] = {}
    queue, seen, done = [client.nodes.objects.nodeid], {ua.NodeId(ua.ObjectIds.Server)}, 0
    while parents := queue[done : min(done + _AT_ONCE, _MOST_BROWSED)]:
        done += len(parents)
        for children in await asyncio.gather(*(client.get_node(each).get_children_descriptions() for each in parents)):
            for child in children:
                node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
                if node not in seen and child.ReferenceTypeId != ua.NodeId(ua.ObjectIds.HasProperty):
                    seen.add(node)
                    queue.append(node)
                    if child.NodeClass == ua.NodeClass.Variable:
                        found.setdefault(child.BrowseName.Name.lower(), []).append(node)
    return found

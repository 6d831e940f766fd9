"""Subscribing to a model's signals on an OPC UA server, again whenever the connection drops. Nothing is written."""

from __future__ import annotations

import asyncio
import contextlib
import datetime
import logging
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

from asyncua import ua

from bondgraph._errors import DataError
from bondgraph._io.live_source import Batch, Notice, Plan, Reading, Send, assumption, converter
from bondgraph._io.opcua_access import Access
from bondgraph._io.opcua_nodes import find_nodes, stated_unit

_TICK, _FIRST_WAIT, _LONGEST_WAIT = 0.1, 0.5, 30.0  # seconds
_QUEUED = 1000  # values of each node that the server is asked to keep between two messages
_LOGIN_REFUSED = ("BadUserAccessDenied", "BadIdentityTokenInvalid", "BadIdentityTokenRejected")

logging.getLogger("asyncua").addHandler(logging.NullHandler())  # what matters is reported in the user's terms


class ServerSource:
    """`tags` maps signals to node ids or variables' names. The others are looked for by their own names."""

    holds = True

    def __init__(self, access: Access, tags: Mapping[str, str], units: Mapping[str, str]) -> None:
        self.name, self._access, self._tags, self._units = access.address, access, tags, units
        self._found: set[str] = set()
        self._wait = _FIRST_WAIT

    def run(self, plan: Plan, send: Send, stopping: threading.Event) -> None:
        while not stopping.is_set():
            try:
                asyncio.run(self._listen(plan, send, stopping))
            except Exception as error:  # asyncua raises errors of many kinds when a connection fails
                # A first failure is most likely a mistake in the options, and a wrong password must not be tried again.
                has_worked = self._found or (plan.latest is not None and not isinstance(error, DataError))
                if not has_worked or type(error).__name__ in _LOGIN_REFUSED:
                    raise DataError(f"Cannot follow {self.name}: {self._reason(error)}") from None
                send(Notice("interrupted", self._reason(error)))
                stopping.wait(self._wait)
                self._wait = min(2 * self._wait, _LONGEST_WAIT)

    def _reason(self, error: Exception) -> str:
        if isinstance(error, DataError):
            return str(error)
        name, text = type(error).__name__, str(error).rstrip(".")
        if name in _LOGIN_REFUSED:
            return f"it refuses {'this user' if self._access.user else 'anonymous users; give --user'} ({name})."
        if isinstance(error, OSError) and error.errno:
            return f"it cannot be reached ({'connection refused' if name == 'ConnectionRefusedError' else text})."
        if self._found and isinstance(error, OSError):
            return "the connection was lost."
        advice = "If it needs encryption, give --certificate, --private-key and --server-certificate."
        if self._access.application:
            advice = "Check --server-certificate and --security-policy, and that the server trusts --certificate."
        return f"{text or 'it does not answer'}. {advice * (not self._found)}".strip()

    async def _listen(self, plan: Plan, send: Send, stopping: threading.Event) -> None:
        client, inbox = await self._access.client(), _Inbox()
        client.connection_lost_callback = inbox.connection_lost
        await client.connect()
        try:
            names = await self._subscribe(client, inbox, plan)
            send(Batch("utc", [Reading(None, dict.fromkeys(names, math.nan))]))
            if not self._found and (absent := {n: c.default for n, c in plan.channels.items() if n not in names}):
                send(assumption(absent))
            send(Notice("remark", f"Subscribed to {len(names)} signals of {self.name}."))
            self._found, self._wait = set(names), _FIRST_WAIT
            while not stopping.is_set():
                await asyncio.sleep(_TICK)
                if readings := inbox.take():
                    send(Batch("utc", readings))
                if inbox.is_lost:
                    raise ConnectionError
        finally:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 2)

    async def _subscribe(self, client: Any, inbox: _Inbox, plan: Plan) -> list[str]:
        required = {name for name, each in plan.channels.items() if each.default is None} | {*self._tags, *self._found}
        nodes = await find_nodes(client, {name: self._tags.get(name, name) for name in plan.channels}, required)
        for name, node in nodes.items():
            unit = self._units.get(name) or await stated_unit(client, node)
            inbox.signals.append((name, converter(unit, plan.channels[name], name, "the server")))
        subscription = await client.create_subscription(min(1000 * plan.step, 1000), inbox)
        for handle, (name, node) in enumerate(nodes.items(), 1):
            # By default a server is silent on a new sample of the same value. Not all can be asked for more.
            for rule in ua.DataChangeFilter(Trigger=ua.DataChangeTrigger.StatusValueTimestamp), None:
                request = ua.MonitoredItemCreateRequest()
                request.ItemToMonitor = ua.ReadValueId(NodeId=node.nodeid, AttributeId=ua.AttributeIds.Value)
                request.MonitoringMode = ua.MonitoringMode.Reporting
                request.RequestedParameters = ua.MonitoringParameters(
                    ClientHandle=handle, SamplingInterval=1000 * plan.step, QueueSize=_QUEUED, DiscardOldest=True
                )
                if rule:
                    request.RequestedParameters.Filter = rule
                (result,) = await subscription.create_monitored_items([request])
                if isinstance(result, int):
                    break
            else:
                raise DataError(f"it refuses a subscription to '{name}': {result.name}.")
        return list(nodes)


class _Inbox:
    """What asyncua calls back. A notification's handle, less one, is its place in `signals`."""

    def __init__(self) -> None:
        self.signals: list[tuple[str, Callable[[float], float]]] = []
        self.is_lost = False
        self._readings: list[Reading] = []
        self._begun: set[str] = set()

    def take(self) -> list[Reading]:
        """A message lists its values node by node, so they are put in order of time."""
        readings, self._readings = self._readings, []
        return sorted(readings, key=lambda each: each.time or -math.inf)

    def datachange_notification(self, node: Any, value: Any, data: Any) -> None:
        (name, convert), record = self.signals[data.monitored_item.ClientHandle - 1], data.monitored_item.Value
        good = record.StatusCode is None or record.StatusCode.is_good()
        number = convert(value) if good and isinstance(value, int | float) and math.isfinite(value) else math.nan
        stamps = [each for each in (record.SourceTimestamp, record.ServerTimestamp) if each and each.year > 1601]
        time = (stamps[0] if stamps else datetime.datetime.now(datetime.UTC)).timestamp()
        # The first value is the present one, however long ago it was set.
        self._readings.append(Reading(time if name in self._begun else None, {name: number}))
        self._begun.add(name)

    def status_change_notification(self, status: Any) -> None:
        self.is_lost = True

    async def connection_lost(self, error: Exception) -> None:
        self.is_lost = True

"""The options with which `monitor` follows standard input or an OPC UA server."""

from __future__ import annotations

import getpass
import json
import math
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bondgraph._errors import DataError, Error, nearest
from bondgraph.cli._terminal import pairs, say

if TYPE_CHECKING:
    from bondgraph._io.live_source import Source
    from bondgraph._io.log_options import Options
    from bondgraph.supervision import Monitor

PASSWORD, PASSPHRASE = "BONDGRAPH_OPCUA_PASSWORD", "BONDGRAPH_OPCUA_KEY_PASSPHRASE"
_INTERRUPTED = 130


def _file(text: str) -> Any:
    return typer.Option(metavar="FILE", help=text)


@dataclass
class LiveFlags:
    state: Annotated[Path | None, _file("Live: keep the state here, and resume from it.")] = None
    lateness: Annotated[
        str | None, typer.Option(metavar="T", help="Live: how long to wait for late samples; by default 5 steps.")
    ] = None


@dataclass
class ServerFlags:
    node: Annotated[list[str] | None, typer.Option(metavar="NAME=ID", help="OPC UA: a signal's node.")] = None
    user: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"OPC UA: log in, with the password in {PASSWORD} or a file.")
    ] = None
    password_file: Annotated[Path | None, _file("OPC UA: that file.")] = None
    user_certificate: Annotated[Path | None, _file("OPC UA: log in with this certificate instead.")] = None
    user_key: Annotated[Path | None, _file("OPC UA: its private key.")] = None
    certificate: Annotated[Path | None, _file("OPC UA: this client's certificate, to sign and encrypt.")] = None
    private_key: Annotated[Path | None, _file("OPC UA: its private key.")] = None
    server_certificate: Annotated[Path | None, _file("OPC UA: the certificate that the server must have.")] = None
    security_policy: Annotated[
        str | None, typer.Option(metavar="NAME", help="OPC UA: the policy; by default Basic256Sha256.")
    ] = None
    insecure: Annotated[bool, typer.Option("--insecure", help="OPC UA: send a password without encryption.")] = False


def open_source(
    log: str, live: LiveFlags, server: ServerFlags, options: Options, signals: Sequence[str]
) -> Source | None:
    """None if the log is a file. Nothing is read or connected to yet."""
    is_server = log.lower().startswith("opc.tcp:")
    if not is_server:
        _refuse(server, "an OPC UA server, as in opc.tcp://HOST:PORT")
    if not is_server and log != "-":
        _refuse(live, "live data: - for standard input, or an OPC UA server")
        return None
    _lateness(live)
    if live.state and not live.state.expanduser().parent.is_dir():
        raise DataError(f"Cannot write {live.state}: its folder does not exist.")
    if is_server:
        return _server(log, server, options, signals)
    from bondgraph._io.live_text import TextSource

    if sys.stdin is None:
        raise DataError("Standard input is closed.")
    # A thread that waits in a buffered read would keep Python from exiting.
    return TextSource(getattr(sys.stdin.buffer, "raw", sys.stdin.buffer).read, options)


def follow(monitor: Monitor, source: Source, live: LiveFlags, options: Options) -> bool:
    """Returns whether there was a fault."""
    from bondgraph.supervision._watching.live import Live, Settings

    def emit(event: dict[str, Any]) -> None:
        print(json.dumps(_finite(event), allow_nan=False), flush=True)

    settings = Settings(live.state, _lateness(live), options.seconds(), options.columns or {})
    with _signals() as received:
        found = Live(monitor._setup, source, settings, emit, say).run(lambda: bool(received))
    if signal.SIGINT in received:
        raise typer.Exit(_INTERRUPTED)
    return found


def _refuse(flags: Any, purpose: str) -> None:
    for field in fields(flags):
        if getattr(flags, field.name):
            raise Error(f"--{field.name.replace('_', '-')} is for {purpose}.")


def _lateness(live: LiveFlags) -> float | None:
    from bondgraph._units import number

    seconds = None if live.lateness is None else number(live.lateness, "s", "--lateness")
    if seconds is not None and not 0 <= seconds < math.inf:
        raise Error(f"--lateness must be a time of zero or more, not '{live.lateness}'.")
    return seconds


def _server(address: str, flags: ServerFlags, options: Options, signals: Sequence[str]) -> Source:
    from bondgraph._io import opcua_access as access

    address, policy = access.check_address(address), access.check_policy(flags.security_policy or access.POLICIES[0])
    for option, others in {
        "certificate": ("private_key", "server_certificate"),
        "user_certificate": ("user_key",),
        "user_key": ("user_certificate",),
        "password_file": ("user",),
        **dict.fromkeys(("private_key", "server_certificate", "security_policy"), ("certificate",)),
    }.items():
        if getattr(flags, option) and (absent := [each for each in others if not getattr(flags, each)]):
            raise Error(f"--{option} needs --{' and --'.join(absent)}.".replace("_", "-"))
    if flags.user and flags.user_certificate:
        raise Error("Log in with either --user or --user-certificate.")
    if flags.user and not (flags.certificate or flags.insecure):
        raise Error(
            "Without encryption, the password could be read on the network. Give --certificate, --private-key and "
            "--server-certificate, or else --insecure."
        )
    nodes = dict(pairs(flags.node, "--node", "NAME=ID"))
    for name in nodes.keys() - set(signals):
        raise DataError(f"--node names '{name}', which is no sensor or input of the model. {nearest(name, signals)}")

    def identity(certificate: Path | None, key: Path | None) -> Any:
        return certificate and key and access.read_identity(certificate, key, os.environ.get(PASSPHRASE), PASSPHRASE)

    details = access.Access(
        address,
        user=flags.user or identity(flags.user_certificate, flags.user_key),
        password=_password(flags) if flags.user else None,
        application=identity(flags.certificate, flags.private_key),
        server=flags.server_certificate and access.read_certificate(flags.server_certificate),
        policy=policy,
    )
    from bondgraph._io.opcua import ServerSource

    return ServerSource(details, {**(options.columns or {}), **nodes}, options.units or {})


def _password(flags: ServerFlags) -> str:
    """Never from the command line, which other users of the machine can see."""
    from bondgraph._io.opcua_access import read_secret

    if flags.password_file:
        return read_secret(flags.password_file).decode("utf-8-sig", "replace").rstrip("\r\n")
    if PASSWORD in os.environ:
        return os.environ[PASSWORD]
    if sys.stdin and sys.stdin.isatty():
        return getpass.getpass(f"Password of {flags.user}: ")
    raise Error(f"--user needs a password, in --password-file or in the environment variable {PASSWORD}.")


@contextmanager
def _signals() -> Iterator[list[int]]:
    """Notes Ctrl-C and a request to terminate, so that the state is whole when it is saved. A second one is obeyed."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _finite(content: Any) -> Any:
    """JSON has no infinity, so the open end of an interval is null."""
    if isinstance(content, dict):
        return {key: _finite(each) for key, each in content.items()}
    if isinstance(content, list | tuple):
        return list(map(_finite, content))
    return None if isinstance(content, float) and not math.isfinite(content) else content

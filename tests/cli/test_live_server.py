"""`bondgraph monitor` on a real OPC UA server, which the tests start on loopback and feed from a simulated plant."""

import asyncio
import io
import json
import socket
import sys
import threading
from contextlib import contextmanager, nullcontext

import pandas as pd
import pytest
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.hazmat.primitives import serialization
from cryptography.x509.oid import ExtendedKeyUsageOID
from live_plant import PATIENCE, START, Command, alarms, blocked, first_alarms, log, monitor, only, system, wait_for

from bondgraph.cli import main

NAMESPACE = "urn:tests:plant"
TAGS = {"L1": "LT-01", "L2": "L2", "pump.flow": "pump.flow"}  # LT-01 is in mm
MAPPED = ("--node", f"L1=nsu={NAMESPACE};s=Tanks;LT-01")


class Plant:
    """The server, in a thread of its own. It admits anonymous users only while `is_open`."""

    def __init__(self, keys):
        self.keys, self.is_open, self.written = keys, True, []
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._do(self._start())

    def _do(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(PATIENCE)

    def get_user(self, iserver, username=None, password=None, certificate=None):
        known = (username, password) == ("operator", "pass wörd") or certificate == (
            self.keys / "user.der"
        ).read_bytes()
        return User(role=UserRole.User) if known or (self.is_open and username is None) else None

    async def _start(self):
        for name in "server", "client", "user":
            uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
            files = self.keys / f"{name}.pem", self.keys / f"{name}.der"
            await cert_gen.setup_self_signed_certificate(*files, f"urn:tests:{name}", "localhost", uses, {})
        server = self._server = Server(user_manager=self)
        await server.init()
        await server.set_application_uri("urn:tests:server")
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        await server.load_certificate(self.keys / "server.der")
        await server.load_private_key(self.keys / "server.pem")
        policies = "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"
        encrypted = [ua.SecurityPolicyType[f"{each}_SignAndEncrypt"] for each in policies]
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity, *encrypted])
        space = await server.register_namespace(NAMESPACE)
        tanks = await server.nodes.objects.add_object(space, "Tanks")
        self._nodes = {
            name: await tanks.add_variable(ua.NodeId(f"Tanks;{tag}", space), f"{space}:{tag}", 1.0)
            for name, tag in TAGS.items()
        }
        await tanks.add_variable(space, "Mode", "AUTO")
        units = ua.EUInformation(DisplayName=ua.LocalizedText("mm"))
        await self._nodes["L1"].add_property(space, "EngineeringUnits", units)
        await server.start()
        self.address = f"opc.tcp://127.0.0.1:{server.bserver.port}"
        server.subscribe_server_callback(CallbackType.PreWrite, self._note_write)

    def _note_write(self, event, _):
        if event.is_external:
            self.written.append(event)

    def feed(self, table, status=ua.StatusCodes.Good):
        async def write():
            for time, row in table.iterrows():
                stamp = (START + pd.Timedelta(seconds=time)).to_pydatetime()
                for name in TAGS.keys() & row.keys():
                    value = ua.Variant(float(row[name]) * (1000 if name == "L1" else 1))
                    code = ua.StatusCode(status if name == "L2" else ua.StatusCodes.Good)
                    record = ua.DataValue(value, code, SourceTimestamp=stamp)
                    await self._server.write_attribute_value(self._nodes[name].nodeid, record)

        self._do(write())

    @contextmanager
    def unplugged(self):
        self._do(self._server.bserver.stop())
        try:
            yield
        finally:
            self._do(self._server.bserver.start())

    def stop(self):
        async def stop():
            await self._server.stop()
            left = asyncio.all_tasks() - {asyncio.current_task()}
            for task in left:
                task.cancel()
            await asyncio.gather(*left, return_exceptions=True)

        self._do(stop())
        self._loop.call_soon_threadsafe(self._loop.stop)


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    plant = Plant(tmp_path_factory.mktemp("keys"))
    monitor().save(plant.keys / "monitor.json")
    yield plant
    plant.stop()


class Watch:
    """The command in a thread."""

    def __init__(self, arguments, stop):
        self._stop, self.code, self._out, self._err = stop, None, io.StringIO(), io.StringIO()
        self._thread = threading.Thread(target=self._run, args=[arguments], daemon=True)

    def _run(self, arguments):
        try:
            main(arguments)
        except SystemExit as exit:
            self.code = exit.code or 0

    @property
    def events(self):
        return list(map(json.loads, self._out.getvalue().split("\n")[:-1]))

    @property
    def remarks(self):
        return self._err.getvalue()

    def wait_for(self, condition):
        wait_for(lambda: condition() or not self._thread.is_alive(), lambda: (self.events, self.remarks))
        assert condition(), self.remarks

    def subscribed(self, times=1):
        self.wait_for(lambda: self.remarks.count("Subscribed") >= times)

    def __enter__(self):
        self._streams, (sys.stdout, sys.stderr) = (sys.stdout, sys.stderr), (self._out, self._err)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.append(0)
        self._thread.join(PATIENCE)
        sys.stdout, sys.stderr = self._streams


@pytest.fixture
def watch(plant, monkeypatch):
    monkeypatch.chdir(plant.keys)
    monkeypatch.setattr(plant, "is_open", True)
    monkeypatch.delenv("BONDGRAPH_OPCUA_PASSWORD", raising=False)
    monkeypatch.setattr("bondgraph.cli._monitor.load_system", lambda _: system())
    monkeypatch.setattr("bondgraph.supervision.load_monitor", lambda *_: monitor())

    def start(*options, address=plant.address):
        stop = []
        monkeypatch.setattr("bondgraph.cli._live._signals", lambda: nullcontext(stop))
        return Watch(["monitor", "two_tanks", address, "--load", "monitor.json", *map(str, options)], stop)

    return start


@pytest.fixture
def refusal(watch):
    def refusal(*options, **address):
        with watch(*options, **address) as run:
            run.wait_for(lambda: run.code is not None or "Subscribed" in run.remarks)
        assert (run.code, run.events, run.remarks.count("\n")) == (2, [], 1)
        return run.remarks

    return refusal


def named(run):
    return any(each["candidates"][0] == "pipe.blockage" for each in only(run.events, "diagnosis"))


def test_a_subscription_gives_the_alarms_of_the_log_and_writes_nothing(plant, watch):
    with watch(*MAPPED) as run:
        run.subscribed()
        plant.feed(blocked()[["L1", "L2"]])  # the pump's node keeps its value and its old stamp
        run.wait_for(lambda: named(run) and len(alarms(run.events)) == len(first_alarms(blocked())))
    assert (run.code, alarms(run.events), plant.written) == (1, first_alarms(blocked()), [])
    assert pd.Timestamp(run.events[0]["timestamp"]) == START + pd.Timedelta(seconds=run.events[0]["time"])
    assert "keep the model's values: pipe.opening = 1," in run.remarks


def test_it_outlasts_bad_values_late_ones_and_a_dropped_connection(plant, watch):
    table = blocked()
    with watch("--column", "L1=lt-01") as run:
        run.subscribed()
        plant.feed(table.loc[:40])
        plant.feed(table.loc[42:100], ua.StatusCodes.UncertainLastUsableValue)
        plant.feed(table.loc[102:200])
        run.wait_for(lambda: only(run.events, "available"))
        plant.feed(table.loc[[20]])
        run.wait_for(lambda: "is left out" in run.remarks)
        with plant.unplugged():
            run.wait_for(lambda: any("cannot be reached" in each["reason"] for each in only(run.events, "interrupted")))
            plant.feed(table.loc[202:260])
        run.subscribed(2)
        plant.feed(table.loc[262:])
        run.wait_for(lambda: named(run))
    kinds = list(dict.fromkeys(each["event"] for each in run.events))
    assert kinds == ["unavailable", "available", "interrupted", "resumed", "gap", "alarm", "diagnosis"]
    assert min(alarms(run.events).values()) == min(first_alarms(table).values())


def test_silence_is_an_event(plant, watch, monkeypatch):
    monkeypatch.setattr("bondgraph.supervision._watching.live._LEAST_SILENCE", 0.1)
    monkeypatch.setattr("bondgraph.supervision._watching.live._SILENT_STEPS", 0)
    with watch(*MAPPED, "--lateness", 0) as run:
        run.subscribed()
        run.wait_for(lambda: run.events)
        plant.feed(log().loc[:20])
        run.wait_for(lambda: only(run.events, "resumed"))
    assert (run.code, run.events[0]["event"]) == (0, "interrupted")
    assert "no new sample" in run.events[0]["reason"]


def test_a_process_that_is_killed_resumes_even_if_the_server_is_down(plant, watch, tmp_path):
    options, state = (*MAPPED, "--state", tmp_path / "state.json"), tmp_path / "state.json"
    with Command(plant.address, "--load", plant.keys / "monitor.json", *options) as command:
        command.wait_for(lambda: any("Subscribed" in each for each in command.remarks))
        plant.feed(blocked().loc[:460])
        command.wait_for(lambda: state.exists() and json.loads(state.read_text())["alarmed"])
    stored = json.loads(state.read_text())["alarmed"]
    with watch(*options) as run:
        run.subscribed()
        plant.feed(blocked().loc[462:])
        run.wait_for(lambda: named(run))
    assert (run.code, stored.keys() & alarms(run.events).keys()) == (1, set())
    assert only(run.events, "diagnosis")[0]["detected_at"] == command.events[0]["time"]

    run = watch(*options)
    with plant.unplugged():
        run.__enter__()
        run.wait_for(lambda: run.events)
    try:
        run.subscribed()
    finally:
        run.__exit__()


SECURE = ("--certificate", "client.der", "--private-key", "client.pem", "--server-certificate", "server.der")


@pytest.mark.parametrize("login", ["file", "environment", "insecure", "certificate"])
def test_each_way_to_log_in_gets_the_data(plant, watch, monkeypatch, login):
    plant.is_open = False
    (plant.keys / "password").write_text("pass wörd\n", "utf-8")
    monkeypatch.setenv("BONDGRAPH_OPCUA_PASSWORD", "wrong" if login == "file" else "pass wörd")
    key = serialization.load_pem_private_key((plant.keys / "user.pem").read_bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.BestAvailableEncryption(b"open")
    (plant.keys / "locked.pem").write_bytes(key.private_bytes(*form))
    monkeypatch.setenv("BONDGRAPH_OPCUA_KEY_PASSPHRASE", "open")
    options = {
        "file": (
            *SECURE,
            "--user",
            "operator",
            "--password-file",
            "password",
            "--security-policy",
            "Aes256Sha256RsaPss",
        ),
        "environment": (*SECURE, "--user", "operator", "--security-policy", "Aes128_Sha256_RsaOaep"),
        "insecure": ("--user", "operator", "--insecure"),
        "certificate": (*SECURE, "--user-certificate", "user.der", "--user-key", "locked.pem"),
    }
    with watch(*MAPPED, *options[login]) as run:
        run.subscribed()
        plant.feed(log().loc[:60], ua.StatusCodes.BadSensorFailure)
        plant.feed(log().loc[62:90])
        run.wait_for(lambda: run.events)
    assert (run.events[0]["event"], run.events[0]["signal"]) == ("unavailable", "L2")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "no variable 'L1' was found"),
        (("--node", "L1=ns=2;s=Absent"), "BadNodeIdUnknown"),
        (("--node", "L1=nsu=urn:other;i=1"), "no namespace 'urn:other'"),
        (("--node", "L1=ns=2;i=x"), "not a node id"),
        (("--node", "L1=Mode"), "'AUTO', which is not a number"),
        (("--node", "L3=Mode"), "no sensor or input"),
        ((*MAPPED, "--node", "pipe.opening=LT-01"), "wrong unit"),
        (("--user", "operator"), "--insecure"),
        (("--user", "operator", "--insecure"), "BONDGRAPH_OPCUA_PASSWORD"),
        (SECURE[:4], "--certificate needs --server-certificate"),
        ((*SECURE, "--private-key", "user.pem"), "not the key of the certificate"),
        ((*SECURE, "--private-key", "client.der"), "not a private key"),
        ((*SECURE, "--certificate", "monitor.json"), "not a certificate"),
        ((*SECURE, "--security-policy", "Basic128Rsa15"), "--security-policy is"),
    ],
)
def test_a_mistake_in_the_options_is_refused_with_its_cause(refusal, options, cause):
    assert cause in refusal(*options)


def test_a_server_with_another_certificate_is_not_heard(refusal, monkeypatch):
    monkeypatch.setattr("bondgraph._io.opcua_access._TIMEOUT", 2)  # such a server cannot answer at all
    assert "Check --server-certificate" in refusal(*MAPPED, *SECURE, "--server-certificate", "user.der")


def test_a_refused_login_is_named_and_no_password_is_shown(plant, refusal, monkeypatch):
    plant.is_open = False
    monkeypatch.setenv("BONDGRAPH_OPCUA_PASSWORD", "hunter")
    assert "anonymous users; give --user" in refusal()
    for remarks in refusal("--user", "operator", *SECURE), refusal(address=plant.address.replace("//", "//a:hunter@")):
        assert "user" in remarks
        assert "hunter" not in remarks


def test_there_is_no_default_address_and_a_first_failure_is_an_error(refusal):
    assert "opc.tcp://HOST:PORT" in refusal(address="opc.tcp://")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert "cannot be reached" in refusal(address=f"opc.tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_a_missing_extra_says_what_to_install(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncua", None)
    monkeypatch.delitem(sys.modules, "bondgraph._io.opcua_access", raising=False)
    monkeypatch.delattr("bondgraph._io.opcua_access", raising=False)
    assert 'pip install asyncua, or install "bondgraph-process[opcua]"' in refusal()

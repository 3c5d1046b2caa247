"""The service among real neighbours: TLS, PostgreSQL, Prometheus and a console in another language."""

import json
import os
import shutil
import sqlite3
import ssl
import subprocess
import tempfile
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest
import trustme

from reopt_service.client import Client, Replan
from reopt_service.contract.errors import Busy, NotAllowed, Unauthenticated, Unavailable
from reopt_service.serve.spawn import spawn
from tests.here import reopt, serve
from tests.shapes import COARSE, eventually, free_port, moved_day, new_case, program, same_plan, write

ROOT = Path(__file__).parents[2]
CALLERS = """
callers = [
    { name = "console", role = "planning", certificate_name = "console" },
    { name = "viewer", role = "read-only", certificate_name = "viewer" },
    { name = "script", role = "planning", token = "0123456789abcdef" },
]
"""


def status(url, context=None, **options):
    try:
        return urllib.request.urlopen(urllib.request.Request(url, **options), context=context).status
    except urllib.error.HTTPError as error:
        return error.code


def test_certificates_and_roles_guard_both_ports(tmp_path, compiled, files):
    authority = trustme.CA()
    own = authority.issue_cert("127.0.0.1")
    for name, content in {
        "key": own.private_key_pem.bytes(),
        "cert": own.cert_chain_pems[0].bytes(),
        "ca": authority.cert_pem.bytes(),
        "callers": CALLERS.encode(),
    }.items():
        (tmp_path / name).write_bytes(content)
    flags = [
        f"--{flag}={tmp_path / name}"
        for flag, name in (
            ("tls-key", "key"),
            ("tls-certificate", "cert"),
            ("client-ca", "ca"),
            ("callers", "callers"),
        )
    ]
    with serve(tmp_path / "store", tmp_path / "log", *flags) as server:

        def as_caller(name, signer=authority, token=""):
            context, pems = ssl.create_default_context(), {}
            authority.configure_trust(context)
            if name:
                (leaf := signer.issue_cert("caller.invalid", common_name=name)).configure_cert(context)
                pems = {"certificate": leaf.cert_chain_pems[0].bytes(), "key": leaf.private_key_pem.bytes()}
            return Client(server.address, ca=authority.cert_pem.bytes(), token=token, **pems), context

        url, post = server.url.replace("http", "https"), {"data": b"{}\n", "headers": {"X-Reopt": "1"}}
        (console, _), (viewer, viewing), (stranger, strange), (nobody, bare) = map(
            as_caller, ("console", "viewer", "stranger", None)
        )
        console.create_case(new_case("x", files, protocol_toml=COARSE))
        assert viewer.get_case("x").fractions[0].caller == "console"
        for kind, client in [
            (NotAllowed, viewer),
            (Unauthenticated, stranger),
            (Unauthenticated, as_caller("console", token="wrong")[0]),
            (Unavailable, nobody),
            (Unavailable, as_caller("console", trustme.CA())[0]),
            (Unavailable, Client(server.address)),
        ]:
            with pytest.raises(kind):
                client.delete_case("x")
        assert [status(f"{url}/api/cases", context) for context in (viewing, strange, bare)] == [
            200,
            401,
            401,
        ]
        assert status(f"{url}/api/cases", viewing, **post) == 403
        assert [status(f"{url}/{path}", bare) for path in ("metrics", "readyz")] == [200, 200]
        as_caller("stranger", token="0123456789abcdef")[0].delete_case("x")
        assert not viewer.list_cases().cases


def test_another_address_needs_protection_and_a_taken_port_fails(server, tmp_path):
    for flags, cause in [
        (["--host=0.0.0.0"], "--insecure"),
        ([f"--port={server.ports['port']}", "--http-port=0"], "in use"),
        (["--port=0", f"--http-port={server.ports['http_port']}"], "in use"),
    ]:
        ran = reopt("serve", "--store", tmp_path, *flags)
        assert (ran.returncode, cause in ran.stderr) == (2, True), ran.stderr


def test_a_full_queue_refuses_and_sigterm_lets_the_running_call_finish(tmp_path, compiled, files, pelvis):
    with (
        spawn(
            tmp_path / "store", tmp_path / "log", env=os.environ | {"REOPT_WORKERS": "1", "REOPT_QUEUE": "0"}
        ) as server,
        ThreadPoolExecutor() as pool,
        Client(server.address) as client,
        closing(sqlite3.connect(tmp_path / "store/reopt.sqlite", isolation_level=None)) as database,
    ):
        database.execute("BEGIN IMMEDIATE")  # so that the call cannot end before we let it
        running = pool.submit(client.create_case, new_case("x", files))
        eventually(
            lambda: b"reopt_queue_running 1.0" in urllib.request.urlopen(f"{server.url}/metrics").read()
        )
        with pytest.raises(Busy):
            client.reoptimize(moved_day("x", pelvis[1]))
        server.process.terminate()
        eventually(lambda: "draining" in server.log.read_text())
        assert not running.done()
        database.execute("ROLLBACK")
        assert running.result().status == "met"
        assert server.process.wait() == 0


@contextmanager
def postgresql():
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None) or pytest.skip(
        "PostgreSQL is not installed (Debian: postgresql)"
    )
    user, port = "postgres" if os.getuid() == 0 else None, free_port()  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        run = {"user": user, "cwd": folder, "check": True, "stdout": subprocess.DEVNULL}
        subprocess.run(
            [programs / "initdb", "-D", "data", "-U", "reopt", "-A", "trust", "-E", "UTF8", "--no-sync"],
            **run,
        )
        subprocess.run(
            [
                programs / "pg_ctl",
                "-D",
                "data",
                "-w",
                "-l",
                "log",
                "-o",
                f"-p {port} -h 127.0.0.1 -k {folder}",
                "start",
            ],
            **run,
        )
        try:
            yield f"postgresql+psycopg://reopt@127.0.0.1:{port}/postgres"
        finally:
            subprocess.run([programs / "pg_ctl", "-D", "data", "-m", "immediate", "stop"], **run)


def test_two_replicas_share_postgresql_and_one_dies_without_loss(tmp_path, compiled, files, pelvis):
    with (
        postgresql() as url,
        spawn(tmp_path / "store", tmp_path / "log", f"--database-url={url}") as first,
        serve(tmp_path / "store", tmp_path / "log", f"--database-url={url}") as second,
        Client(first.address) as one,
        Client(second.address) as other,
    ):
        one.create_case(new_case("x", files))
        with ThreadPoolExecutor() as pool:
            ours, theirs = pool.map(lambda client: client.reoptimize(moved_day("x", pelvis[1])), (one, other))
        assert same_plan(ours, theirs)
        assert {ours.fraction, theirs.fraction} == {1, 2}
        retried = moved_day("x", pelvis[1], (0, 2, 0), request_id="retry")
        answered = one.reoptimize(retried)
        first.process.kill()
        assert other.reoptimize(retried) == answered
        assert other.record_delivery("x", ours.fraction, "adapted") == 1
        assert other.replan(Replan(case_id="x")).phase == other.get_case("x").phases[-1].number == 2
        assert len(other.export_fraction("x", ours.fraction)) == 6
    assert not (tmp_path / "store/reopt.sqlite").exists()


def test_prometheus_scrapes_the_service_and_accepts_rules_and_dashboard(server, tmp_path):
    promtool, deploy, port = program("promtool", "prometheus"), ROOT / "service/deploy", free_port()
    subprocess.run(
        [promtool, "check", "metrics"],
        input=urllib.request.urlopen(f"{server.url}/metrics").read(),
        check=True,
    )
    subprocess.run([promtool, "check", "rules", deploy / "alerts.yml"], check=True)
    configuration = (
        (deploy / "prometheus.yml")
        .read_text()
        .replace("reopt:9464", server.url.removeprefix("http://"))
        .replace("15s", "1s")
    )
    (tmp_path / "prometheus.yml").write_text(configuration)
    shutil.copy(deploy / "alerts.yml", tmp_path)

    def query(expression):
        with suppress(OSError):
            address = f"http://127.0.0.1:{port}/api/v1/query?" + urllib.parse.urlencode({"query": expression})
            return json.load(urllib.request.urlopen(address))["data"]

    command = [
        program("prometheus", "prometheus"),
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as prometheus:
        try:
            assert (
                eventually(lambda: (query('reopt_ready{job="reopt"}') or {}).get("result"))[0]["value"][1]
                == "1"
            )
            panels = json.loads((deploy / "dashboard.json").read_text())["panels"]
            assert all(query(target["expr"]) for panel in panels for target in panel["targets"])
        finally:
            prometheus.terminate()


def test_the_javascript_console_needs_only_the_proto(server, files, tmp_path):
    console = ROOT / "examples/console"
    if not (console / "node_modules").exists():
        pytest.skip("run `npm install` in examples/console")
    with Client(server.address) as client:
        client.create_case(new_case("console", files))
        command = [
            program("node", "nodejs"),
            console / "console.js",
            server.address,
            "console",
            write(tmp_path, files[-1:]) / files[-1].name,
        ]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        assert f"{client.get_fraction('console', 1).monitor_units:.1f} MU" in said
        assert "CHOICE_SCHEDULED" in said

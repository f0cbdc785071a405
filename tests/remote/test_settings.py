"""Flags, variables and the manifest; TLS and headers, against a gate of our own in front of the server."""

import subprocess

import pytest

from hermetic.remote.reapi.channel import grpc
from tests.remote.projects import consume, farm, one_step, publish, two_steps, warnings
from tests.remote.servers import Casd, Gate

TOKEN = "s3cr3t-t0ken"
WRITER = {"HERMETIC_REMOTE_HEADERS": f"Authorization: Bearer {TOKEN}\r\nx-team=builds\n"}


def holds(ws, text):
    return any(text.encode() in path.read_bytes() for path in ws.root.rglob("*") if path.is_file())


def test_a_flag_overrides_the_environment_which_overrides_the_manifest(ws, clone, casd, proxy):
    wires = [proxy() for _ in range(3)]
    one_step(ws, "true", f'[remote]\ncache = "{wires[0].url}"\nupload = "clean"')
    env = {"HERMETIC_REMOTE_CACHE": wires[1].url}
    assert clone().build("--remote-cache", "none", env=env).ran
    assert [bool(wire.sent) for wire in wires] == [False, False, False]
    assert clone().build("--remote-cache", wires[2].url, env=env).ran
    assert [bool(wire.sent) for wire in wires] == [False, False, True]
    assert not clone().build(env=env).ran
    assert [bool(wire.sent) for wire in wires] == [False, True, True]
    assert not clone().build().ran
    assert wires[0].sent


def test_the_instance_name_is_used(ws, clone, tmp_path, started):
    server = started(Casd(tmp_path / "casd", "--local-server-instance=team", executes=False))
    two_steps(ws)
    assert not warnings(publish(ws, server, "--remote-instance", "team"))
    assert not consume(clone(), server, env={"HERMETIC_REMOTE_INSTANCE": "team"}).ran
    assert warnings(consume(clone(), server, "--remote-instance", "other"))


def test_headers_reach_the_server_and_nothing_else(ws, casd, started):
    seen = []
    gate = started(Gate(casd, lambda _, headers: seen.append((headers["authorization"], headers["x-team"]))))
    one_step(ws, 'env; cat /proc/[0-9]*/environ > "$HERMETIC_OUT/all" 2>&1 || true')
    for use in (farm, publish):
        result = use(ws, gate, "--verbose", env=WRITER | {"GRPC_TRACE": "all", "GRPC_VERBOSITY": "DEBUG"})
        assert "HERMETIC_TARGET" in result.stderr and not warnings(result)
        assert TOKEN not in result.stdout + result.stderr
    assert set(seen) == {(f"Bearer {TOKEN}", "builds")}
    assert not holds(ws, TOKEN)
    assert not any(TOKEN.encode() in blob.read_bytes() for blob in casd.blobs())


@pytest.mark.parametrize("code", [grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.INTERNAL])
def test_a_server_that_quotes_the_token_is_not_repeated(ws, casd, started, code):
    two_steps(ws)
    result = consume(ws, started(Gate(casd, lambda *_: (code, f"bad token {TOKEN}"))), env=WRITER)
    assert len(warnings(result)) == 1
    assert TOKEN not in result.stdout + result.stderr
    assert not holds(ws, TOKEN)


def test_a_reader_who_may_not_write_still_reads(ws, clone, casd, started):
    two_steps(ws)
    publish(ws, casd)
    denied = (grpc.StatusCode.PERMISSION_DENIED, "read only")
    gate = started(Gate(casd, lambda method, _: denied if "Update" in method else None))
    other = clone()
    other.write("words.txt", "Words\n")
    result = publish(other, gate)
    assert result.statuses == {"//upper": "ran", "//twice": "remote-hit"}
    assert len(warnings(result)) == 1


def certificate(folder, name):
    key, cert = folder / f"{name}.key", folder / f"{name}.pem"
    request = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -addext subjectAltName=IP:127.0.0.1"
    )
    files = ["-subj", f"/CN={name}", "-keyout", key, "-out", cert]
    subprocess.run(["openssl", *request.split(), *files], check=True, capture_output=True)
    return key, cert


def test_tls_checks_the_server_and_presents_the_client(ws, clone, casd, started, tmp_path):
    (server_key, server), (key, client) = certificate(tmp_path, "server"), certificate(tmp_path, "client")
    tls = grpc.ssl_server_credentials(
        [(server_key.read_bytes(), server.read_bytes())], client.read_bytes(), True
    )
    gate = started(Gate(casd, tls=tls))
    trust = {"HERMETIC_REMOTE_TLS_CA": str(server)}
    identity = {"HERMETIC_REMOTE_TLS_CERT": str(client), "HERMETIC_REMOTE_TLS_KEY": key.read_text()}
    two_steps(ws)
    publish(ws, gate, env=trust | identity)
    assert not consume(clone(), gate, env=trust | identity).ran
    for unfit in (trust, identity, {"HERMETIC_REMOTE_TLS_CA": "-----BEGIN nonsense"}):
        result = consume(clone(), gate, env=unfit)
        assert result.ran and len(warnings(result)) == 1


@pytest.mark.parametrize(
    ("variable", "value", "advice"),
    [
        ("CACHE", f"grpc://me:{TOKEN}@127.0.0.1:1", "HERMETIC_REMOTE_HEADERS"),
        ("CACHE", f"grpc://127.0.0.1:1/?key={TOKEN}", "grpc://HOST:PORT"),
        ("EXEC", "http://127.0.0.1:1", "grpc://HOST:PORT"),
        ("EXEC", "grpc://127.0.0.1:65536", "grpc://HOST:PORT"),
        ("UPLOAD", "all", "none, clean or verified"),
        ("TIMEOUT", "nan", "seconds"),
        ("HEADERS", f"Bearer {TOKEN}", "name: value"),
        ("HEADERS", f"key: {TOKEN}é", "ASCII"),
        ("TLS_CA", TOKEN, "no file"),
        ("TLS_KEY", f"-----BEGIN {TOKEN}", "both"),
    ],
)
def test_a_bad_setting_is_named_but_not_repeated(ws, casd, variable, value, advice):
    one_step(ws, "true")
    result = ws.build(env={"HERMETIC_REMOTE_CACHE": casd.url, f"HERMETIC_REMOTE_{variable}": value}, code=2)
    assert f"HERMETIC_REMOTE_{variable}" in result.stderr and advice in result.stderr
    assert TOKEN not in result.stdout + result.stderr


def test_the_secret_variables_cannot_be_passed_to_a_recipe(ws):
    one_step(ws, "env", 'pass-env = ["HERMETIC_REMOTE_HEADERS"]')
    assert TOKEN not in ws.build(env=WRITER, code=2).stderr


def test_grpc_is_needed_only_for_a_server(ws, casd, tmp_path):
    ws.write(tmp_path / "site/sitecustomize.py", "import sys; sys.modules.update(grpc=None, google=None)")
    without = {"PYTHONPATH": str(tmp_path / "site")}
    one_step(ws, "true")
    assert ws.build(env=without).ran
    assert "pip install" in consume(ws, casd, env=without, code=2).stderr

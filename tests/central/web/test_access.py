import base64
import ssl
import subprocess
import threading
import urllib.error
import urllib.request

import pytest
import trustme
from werkzeug.exceptions import ServiceUnavailable

from central.web.access import ConcurrencyLimit
from central.web.settings import WebSettings
from central.web.users import Logins, TooSoonError, set_password
from tests.central.collecting.senders import deliver
from tests.central.web.viewing import client_of, steady
from tests.support.processes import N2OGW, free_port, n2ogw, running

PASSWORD = "correct hörse"


@pytest.fixture(scope="module")
def users(tmp_path_factory):
    set_password(path := tmp_path_factory.mktemp("users") / "users", "anna", PASSWORD)
    return path


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *((host, 200) for host in ("localhost:8080", "127.0.0.1", "[::1]:80", "LOCALHOST.", "view.test")),
        *(
            (host, 400)
            for host in ("other.test", "localhost.other.test", "127.0.0.1.test:80", "a@localhost", "")
        ),
    ],
)
def test_only_its_own_names_are_answered(store, host, status):
    client = client_of(store, names=("view.test",))
    for path in ("/", "/metrics", "/assets/view.js"):
        assert client.get(path, environ_overrides={"HTTP_HOST": host}).status_code == status


def test_nothing_but_reading_is_offered(store):
    client = client_of(store)
    assert {method for rule in client.application.url_map.iter_rules() for method in rule.methods} == {
        "GET",
        "HEAD",
        "OPTIONS",
    }
    assert client.get("/assets/..%2Fapp.py").status_code == 404


@pytest.mark.parametrize(
    ("settings", "needs"),
    [
        ({}, []),
        ({"host": "::1"}, []),
        ({"host": "0.0.0.0"}, ["a login", "TLS", "its names"]),
        ({"host": "view.test", "names": ("view.test",), "users_file": "u"}, ["TLS"]),
        ({"proxy": "127.0.0.1", "names": ("view.test",)}, ["a login"]),
        ({"host": "::", "proxy": "::1", "names": ("view.test",), "users_file": "u"}, []),
    ],
)
def test_beyond_loopback_it_needs_a_login_and_tls(settings, needs):
    mistakes = list(WebSettings(**settings).mistakes())
    assert len(mistakes) == len(needs)
    assert all(need in mistake for need, mistake in zip(needs, mistakes, strict=True))


@pytest.mark.slow
def test_a_proxy_must_be_declared_and_is_then_the_only_way_in(store, users):
    forwarded = {"X-Forwarded-For": "127.0.0.9", "X-Forwarded-Proto": "https"}
    assert client_of(store).get("/", headers=forwarded).status_code == 403
    client = client_of(store, proxy="127.0.0.2", users_file=str(users))

    def status(peer, headers, auth=("anna", PASSWORD)):
        return client.get("/", headers=headers, auth=auth, environ_base={"REMOTE_ADDR": peer}).status_code

    assert status("127.0.0.2", forwarded) == 200
    assert status("127.0.0.2", forwarded, auth=None) == 401
    assert status("127.0.0.2", forwarded | {"X-Forwarded-Proto": "http"}) == 403
    assert status("127.0.0.3", forwarded) == 403


@pytest.mark.slow
def test_wrong_passwords_are_slowed_and_lock_nobody_out_who_is_in(users):
    now = [0.0]
    logins = Logins(users, lambda: now[0])
    assert logins.admits("desk", "anna", PASSWORD)
    assert not any(logins.admits("far", "anna", "wrong") for _ in range(3))
    for address in ("far", "another"):
        with pytest.raises(TooSoonError):
            logins.admits(address, "anna", PASSWORD)
    assert logins.admits("desk", "anna", PASSWORD)
    now[0] += 2
    assert not logins.admits("far", "nobody", "wrong")
    with pytest.raises(TooSoonError) as caught:
        logins.admits("far", "anna", PASSWORD)
    assert caught.value.wait_s == 4
    now[0] += 4
    assert logins.admits("far", "anna", PASSWORD)


def test_the_concurrency_limit_rejects_requests_only_while_it_is_full():
    limit, inside, leave = ConcurrencyLimit(running=1, waiting=0), threading.Event(), threading.Event()

    def stay():
        with limit.slot():
            inside.set()
            leave.wait()

    (thread := threading.Thread(target=stay, daemon=True)).start()
    inside.wait()
    with pytest.raises(ServiceUnavailable), limit.slot():
        pass
    leave.set()
    thread.join()
    with limit.slot():
        pass


@pytest.mark.slow
def test_login_and_tls_through_the_real_commands(store, tmp_path):
    deliver(store, steady(2))
    authority, port = trustme.CA(), free_port()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "web.pem")
    (settings := tmp_path / "central.toml").write_text(
        f'[web]\nport = {port}\nusers_file = "users"\ncert_file = "web.pem"\nkey_file = "web.pem"'
    )
    n2ogw("central", "password", "anna", "-c", settings, input=f"{PASSWORD}\n")
    assert PASSWORD not in (tmp_path / "users").read_text()
    authority.configure_trust(context := ssl.create_default_context())

    def get(password):
        login = {"Authorization": "Basic " + base64.b64encode(f"anna:{password}".encode()).decode()}
        try:
            request = urllib.request.Request(f"https://127.0.0.1:{port}/metrics", headers=login)
            return urllib.request.urlopen(request, context=context).read().decode()
        except urllib.error.HTTPError as error:
            return error.code

    with running([*N2OGW, "central", "serve", "-c", settings], stderr=subprocess.PIPE, text=True) as server:
        assert f"https://127.0.0.1:{port}/" in server.stderr.readline()
        assert get("wrong") == 401
        assert 'gateway="plant2"' in get(PASSWORD)
        set_password(tmp_path / "users", "anna", None)
        assert get(PASSWORD) == 401
    assert server.returncode == 0

"""The webhook against proxies, certificates and refusals, all on loopback."""

import shutil
import ssl
import subprocess
import time
from email.utils import formatdate

import pytest

from rxdsp.runtime.observe import posting
from tests.runtime.doubles import BENT, MENDED
from tests.runtime.webhook import webhook

PROXY = "http://127.0.0.1:3128"


@pytest.fixture
def environment(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy", "SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    return monkeypatch.setenv


@pytest.mark.parametrize(
    ("host", "proxy"),
    [("[fd00::7]", None), ("10.1.2.3:81", None), ("noc.example", None), ("other.invalid", PROXY), ("localhost", None)],
)
def test_no_proxy_may_hold_networks(environment, host, proxy):
    """No connection is made."""
    environment("https_proxy", PROXY)
    environment("no_proxy", "fd00::/8, 10.0.0.0/8,.example")
    assert posting.proxy_for(f"https://{host}/hook") == proxy
    posting.open_client(f"https://{host}/hook").close()


def test_the_thread_outlives_an_error_of_any_kind(rig, go, hook, monkeypatch):
    send, errors = posting.send, [KeyError("a slip")]

    def unsteady(*arguments):
        if errors:
            raise errors.pop()
        send(*arguments)

    monkeypatch.setattr(posting, "send", unsteady)
    rig.save([1], {1: BENT})
    go(f"alerts.webhook={hook.url}")
    assert len(hook.taken) == 1 and not errors


@pytest.mark.parametrize(
    ("status", "headers", "text", "told"),
    [
        (308, {"Location": "/hooks/secret-path/"}, "", "change alerts.webhook to the new address, /<its path>/"),
        (
            400,
            {},
            '{"message":\n "content is required"}' + "x" * 9000,
            'Bad Request: {"message": "content is required"}',
        ),
        (404, {}, "Cannot POST /hooks/secret-path", "Cannot POST /<its path>"),
    ],
    ids=["moved", "refused", "unknown"],
)
def test_a_refusal_is_quoted_briefly_and_without_the_addresss_secret(rig, go, hook, status, headers, text, told):
    hook.answer, hook.headers, hook.text = lambda body: status if len(hook.offered) == 1 else 200, headers, text
    rig.save([1], {1: BENT})
    go(f"alerts.webhook={hook.url}")
    (message,) = (line["message"] for line in rig.lines("log.jsonl") if line["event"] == "webhook_failed")
    assert told in message and len(message) < 400 and "secret-path" not in str(rig.lines("log.jsonl"))


@pytest.mark.parametrize("header", [lambda: "3600", lambda: formatdate(time.time() + 3600, usegmt=True)])
def test_nothing_is_posted_before_retry_after_has_passed(rig, go, hook, header):
    hook.answer, hook.headers = lambda body: 429, {"Retry-After": header()}
    rig.save(range(1, 5), {1: BENT, 3: MENDED, 4: BENT})
    go(f"alerts.webhook={hook.url}", "alerts.deliver_s=2")
    assert len(hook.offered) == 1


def test_posts_go_on_after_retry_after(rig, go, hook):
    hook.answer, hook.headers = lambda body: 429 if len(hook.offered) == 1 else 200, {"Retry-After": "1"}
    rig.save([1], {1: BENT})
    go(f"alerts.webhook={hook.url}")
    assert len(hook.taken) == 1


@pytest.mark.skipif(not shutil.which("openssl"), reason="it needs openssl to make a certificate")
def test_a_certificate_is_trusted_only_if_the_system_trusts_it(rig, go, environment, monkeypatch):
    key, certificate = rig.folder / "key.pem", rig.folder / "certificate.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=noc -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(certificate, key)
    rig.save([1], {1: BENT})
    with webhook(tls) as hook:
        go(f"alerts.webhook={hook.url}", "alerts.deliver_s=3")
        assert hook.offered == [] and "CERTIFICATE_VERIFY_FAILED" in str(rig.lines("log.jsonl"))
        # In place of the system's store, which a test must not change.
        monkeypatch.setattr(ssl.SSLContext, "load_default_certs", lambda own, _: own.load_verify_locations(certificate))
        go(f"alerts.webhook={hook.url}", resume=True)
    assert len(hook.taken) == 1

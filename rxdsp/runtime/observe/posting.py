"""One POST to the webhook's receiver, and its refusal in words."""

import ipaddress
import ssl
import time
import urllib.request
from contextlib import suppress
from email.utils import parsedate_to_datetime
from urllib.parse import urlsplit

import certifi
import httpx

from rxdsp import __version__
from rxdsp.history.writer import Post
from rxdsp.transport.sockets import is_loopback

TIMEOUT_S, LONGEST_RETRY_AFTER_S = 10.0, 3600.0
QUOTED_CHARACTERS = 200


class Refused(Exception):
    """The receiver answered, and not with 2xx. It asks for no post in the next `wait_s`."""

    def __init__(self, reason: str, wait_s: float) -> None:
        super().__init__(reason)
        self.wait_s = wait_s


def proxy_for(url: str) -> str | None:
    """The environment's or the system's. httpx would read them itself, but fails on an IPv6 network in no_proxy."""
    parts, proxies = urlsplit(url), urllib.request.getproxies()
    host = parts.hostname or ""
    if is_loopback(f"tcp://{host}:0") or any(map(urllib.request.proxy_bypass, (host, parts.netloc.rpartition("@")[2]))):
        return None
    for entry in proxies.get("no", "").split(","):
        with suppress(ValueError):  # Either is a name.
            if ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip(), strict=False):
                return None
    proxy = proxies.get(parts.scheme) or proxies.get("all")
    return proxy if not proxy or "://" in proxy else f"http://{proxy}"


def open_client(url: str) -> httpx.Client:
    """It trusts the system's certificates, and Mozilla's too, since Python finds none on some systems."""
    certificates = ssl.create_default_context()
    certificates.load_verify_locations(certifi.where())
    headers = {"Content-Type": "application/json", "User-Agent": f"rxdsp/{__version__}"}
    try:
        return httpx.Client(
            headers=headers, timeout=TIMEOUT_S, verify=certificates, proxy=proxy_for(url), trust_env=False
        )
    except (ImportError, ValueError, httpx.InvalidURL) as error:  # Its message may hold the proxy's password.
        raise OSError(f"the proxy in the environment cannot be used ({type(error).__name__})") from None


def send(client: httpx.Client, url: str, post: Post) -> None:
    """Raises Refused, or an error of httpx if there is no answer."""
    headers = {"Idempotency-Key": f"{post.id}-{post.revision}"}
    with client.stream("POST", url, content=post.body, headers=headers) as response:
        if not response.is_success:
            raise Refused(_refusal(response, url), _retry_after_s(response.headers.get("Retry-After", "")))


def _refusal(response: httpx.Response, url: str) -> str:
    said = f"it answered {response.status_code} {response.reason_phrase}"
    if response.has_redirect_location:
        location = _masked(response.headers["Location"], url)
        return f"{said}. Redirects are not followed: change alerts.webhook to the new address, {location}"
    body = ""
    with suppress(httpx.HTTPError):
        body = _masked(" ".join(next(response.iter_text(4 * QUOTED_CHARACTERS), "").split()), url)
    return f"{said}: {body}" if body else said


def _masked(text: str, url: str) -> str:
    """Its start, without the path and the query of the `url`, which may be secrets."""
    parts = urlsplit(url)
    for secret, name in ((f"?{parts.query}", "?<its query>"), (parts.path.rstrip("/"), "/<its path>")):
        text = text.replace(secret, name) if len(secret) > 1 else text
    return text[:QUOTED_CHARACTERS]


def _retry_after_s(header: str) -> float:
    """The header holds seconds or a date (RFC 9110, section 10.2.3)."""
    try:
        wait_s = int(header) if header.isdecimal() else parsedate_to_datetime(header).timestamp() - time.time()
    except ValueError:
        return 0.0
    return min(max(wait_s, 0.0), LONGEST_RETRY_AFTER_S)

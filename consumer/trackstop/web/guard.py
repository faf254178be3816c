"""Who may read, and who may change anything.

Without a token, being able to reach loopback is the credential. A browser lends that reach to every page
that it shows, and a proxy lends it to the network, so a change must visibly come from neither.
"""

import base64
import hmac
import ipaddress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

PROBES = ("/healthz", "/readyz")
"""They need no token, since an orchestrator sends none."""

_READS = ("GET", "HEAD")
_LOCAL_NAMES = ("localhost", "host.docker.internal")  # Nobody can own these in the public DNS.
_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")


@dataclass(frozen=True, kw_only=True)
class Access:
    """The server's rules of access."""

    token: str | None = field(repr=False)
    loopback: bool
    """The server listens on a loopback address."""
    private: bool = False
    """Reading needs the token too."""

    def check(self, method: str, path: str, headers: Headers) -> None:
        """Raises HTTPException unless the request may go on."""
        scheme, _, credentials = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and self._is_token(credentials.encode("latin-1").strip()):
            return
        if self.private and method in _READS and path not in PROBES:
            # A browser adds a password to other pages' requests too, so it is never good for a change.
            if scheme.lower() == "basic" and self._is_token(_password_in(credentials)):
                return
            raise HTTPException(
                401,
                "reading needs the token: as `Authorization: Bearer TOKEN`, or as a browser's password",
                {"WWW-Authenticate": 'Basic realm="trackstop", charset="UTF-8"'},
            )
        if self.loopback and not _is_local_host(headers.get("host", "localhost")):
            raise HTTPException(403, "this server listens on loopback: call it localhost, or by its address")
        if method not in _READS:
            self._check_change_without_token(headers)

    def _check_change_without_token(self, headers: Headers) -> None:
        if self.token:
            message = "changes need the header `Authorization: Bearer TOKEN`, with the right token"
            raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})
        if not self.loopback or any(name in headers for name in _PROXY_HEADERS):
            raise HTTPException(403, "beyond loopback, changes are refused until TRACKSTOP_API_TOKEN is set")
        if _from_foreign_page(headers):
            raise HTTPException(403, "a web page of another origin may not make changes")

    def _is_token(self, given: bytes) -> bool:
        if not self.token:
            return False
        return hmac.compare_digest(given, self.token.encode(errors="replace"))


def _password_in(credentials: str) -> bytes:
    """The password of Basic authentication, whatever the user's name. Empty if it cannot be read."""
    try:
        return base64.b64decode(credentials.strip(), validate=True).partition(b":")[2]
    except ValueError:
        return b""


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def _is_local_host(header: str) -> bool:
    """DNS rebinding needs a name that its owner can point at loopback, so any bare address is safe."""
    try:
        name = (urlsplit(f"//{header}").hostname or "").removesuffix(".")
        if name not in _LOCAL_NAMES and not name.endswith(".localhost"):
            ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _from_foreign_page(headers: Headers) -> bool:
    own = f"http://{headers.get('host')}"
    same_site = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
    return headers.get("origin", own) != own or not same_site

"""Keeps the secrets in URIs out of messages and stored files."""

from __future__ import annotations

import re
from urllib.parse import unquote

_URI = re.compile(r"([a-zA-Z][\w+.-]*://)(\S*@)?([^\s?]*)(\?[^\s=]*=[^\s'\"]*)?")
_PASSWORD = re.compile(r"(?i)\b(\w*(?:password|pwd|token|secret))\s*=\s*('[^']*'|[^\s&]+)")


def is_uri(location: str) -> bool:
    """Whether a location has a scheme, and so is not a local path."""
    return re.match(r"[a-zA-Z][\w+.-]+://", location) is not None


def redact(text: str) -> str:
    """The text without the user, password and query of any URI in it."""
    return _PASSWORD.sub(r"\1=***", _URI.sub(r"\1\3", text))


def scrub(message: object, uri: str) -> str:
    """Another library's message, without any piece of the URI's secrets, however it quotes them."""
    text = str(message).replace(uri, redact(uri))
    secrets = [
        own for match in _PASSWORD.finditer(uri) for own in (match[2], match[2].partition(";")[0])
    ]
    if login := re.match(r"[^/]*//[^:/]*:(.*)@", uri, re.DOTALL):
        # A password with a bare @ or / is cut there by URI parsers, which then quote the pieces.
        secrets += [
            login[1],
            *(piece for piece in re.split(r"[@/:?#\s]", login[1]) if len(piece) > 2),
        ]
    secrets += re.findall(r"[?&][^=&]+=([^&]{12,})", uri)
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "***").replace(unquote(secret), "***")
    return redact(text).strip()

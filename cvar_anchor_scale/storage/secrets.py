"""Keeps the secrets in URIs out of messages, logs and stored files.

A URI can hold a secret in its login (`user:password@`), in its query (a signature or a token), or
in a setting such as `password=...`. Use `redact` on text that we wrote, where a URI appears whole.
Use `scrub` on another library's message, which may quote any part of one.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from urllib.parse import unquote

_MASK = "***"

# A scheme has at least two letters, which tells it from a Windows drive.
_SCHEME = re.compile(r"[a-zA-Z][\w+.-]+://")

_URI_IN_TEXT = re.compile(
    r"""
    (?P<scheme> [a-zA-Z][\w+.-]*:// )
    (?P<login> \S*@ )?
    (?P<host_and_path> [^\s?]* )
    (?P<query> \?[^\s=]*=[^\s'"]* )?
    """,
    re.VERBOSE,
)
_SECRET_SETTING = re.compile(
    r"\b(?P<name>\w*(?:password|pwd|token|secret))\s*=\s*(?P<value>'[^']*'|[^\s&]+)", re.IGNORECASE
)
_LOGIN = re.compile(r"[^/]*//[^:/]*:(?P<password>.*)@", re.DOTALL)
# A password may have any sign unescaped, but one that starts like "5432/" is a port.
_WHOLE_LOGIN = re.compile(r"(?P<user>[^:/?]*)(:(?!\d+/[^@]*\?)(?P<password>.*))?@", re.DOTALL)
_SCHEMES_WITH_SECRET_USER = ("http", "https", "s3", "gs")  # There it is a token or a key.
_SECRET_OPTION = re.compile(
    r"(?P<name>[\w.-]*(pass|pwd|token|secret|key|sig|credential)[\w.-]*)=(?P<value>[^&]+)",
    re.IGNORECASE,
)
_URI_DELIMITER = re.compile(r"[@/:?#\s]")

# Shorter text is not masked, because it would also match the ordinary words of a message.
_LONG_QUERY_VALUE = re.compile(r"[?&][^=&]+=([^&]{12,})")
_LEAST_FRAGMENT_LENGTH = 3


def is_uri(location: str) -> bool:
    """Whether a location starts with a scheme such as s3://, and so is not a local path."""
    return _SCHEME.match(location) is not None


def redact(text: str) -> str:
    """Remove the login and the query of every URI in a text, and mask settings that are secret.

    For example, "https://me:pw@host/a.csv?sig=1" becomes "https://host/a.csv", and "token=abc"
    becomes "token=***".
    """
    text = _URI_IN_TEXT.sub(r"\g<scheme>\g<host_and_path>", text)
    return _SECRET_SETTING.sub(rf"\g<name>={_MASK}", text)


def replace_secrets(uri: str, write_stand_in: Callable[[str, str], str]) -> str:
    """Return a URI with something else for each secret, and all that is no secret as it was.

    `write_stand_in` is given a word for the kind of secret, such as "password", and the secret.
    """

    def replace_option(option: re.Match[str]) -> str:
        name = option["name"]
        return f"{name}={write_stand_in(name, option['value'])}"

    scheme, separator, rest = uri.partition("://")
    login = ""
    if match := _WHOLE_LOGIN.match(rest):
        rest = rest[match.end() :]
        user = match["user"]
        if scheme in _SCHEMES_WITH_SECRET_USER:
            user = write_stand_in("user", user)
        password = match["password"]
        login = f"{user}:{write_stand_in('password', password)}@" if password else f"{user}@"

    address, question_mark, query = rest.partition("?")
    if scheme in ("http", "https") and query:  # Any part of a signed address may be secret.
        query = write_stand_in("query", query)
    else:
        query = _SECRET_OPTION.sub(replace_option, query)
    return f"{scheme}{separator}{login}{address}{question_mark}{query}"


def scrub(message: object, uri: str) -> str:
    """Return another library's message without any part of the URI's secrets, however quoted."""
    text = str(message).replace(uri, redact(uri))

    # The longest go first: masking a fragment would keep the whole secret from matching.
    for secret in sorted(_find_secrets(uri), key=len, reverse=True):
        text = text.replace(secret, _MASK)
        text = text.replace(unquote(secret), _MASK)
    return redact(text).strip()


def _find_secrets(uri: str) -> list[str]:
    """List the parts of a URI that may be secret, in every form that a library may quote."""
    secrets = []
    for setting in _SECRET_SETTING.finditer(uri):
        secrets.append(setting["value"])
        # Some drivers separate their settings by semicolons.
        secrets.append(setting["value"].partition(";")[0])

    login = _LOGIN.match(uri)
    if login:
        secrets.append(login["password"])
        # URI parsers cut a password at a bare @ or /, and then quote the fragments.
        for fragment in _URI_DELIMITER.split(login["password"]):
            if len(fragment) >= _LEAST_FRAGMENT_LENGTH:
                secrets.append(fragment)

    secrets.extend(_LONG_QUERY_VALUE.findall(uri))
    return [secret for secret in secrets if secret]

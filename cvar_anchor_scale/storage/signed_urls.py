"""Tells the signature in a URL's query from the parameters that choose the file.

A signed URL grants access for a short time, so a daily job gets a new one every day for the same
file. `web` leaves the signature out of a file's address, so that a store still recognises the file.
"""

from __future__ import annotations

from typing import NamedTuple
from urllib.parse import parse_qsl


class _Signature(NamedTuple):
    """The names, in lower case, of the parameters that make up one provider's signature."""

    required: set[str]  # a query that has all of these is signed in this way
    optional: set[str]  # these belong to the signature only in such a query


_VERSION_4_NAMES = ("algorithm", "credential", "date", "expires", "signedheaders", "security-token")
_AZURE_ACCESS_NAMES = {"se", "sp", "sr", "st", "spr", "si", "ss", "srt"}
_AZURE_KEY_NAMES = {"skoid", "sktid", "skt", "ske", "sks", "skv"}

_SIGNATURES = (
    # S3 and Google, version 4
    _Signature(
        required={"x-amz-signature"}, optional={f"x-amz-{name}" for name in _VERSION_4_NAMES}
    ),
    _Signature(
        required={"x-goog-signature"}, optional={f"x-goog-{name}" for name in _VERSION_4_NAMES}
    ),
    # S3 and Google, version 2
    _Signature(
        required={"signature", "awsaccesskeyid"}, optional={"expires", "x-amz-security-token"}
    ),
    _Signature(required={"signature", "googleaccessid"}, optional={"expires"}),
    # CloudFront
    _Signature(required={"signature", "key-pair-id"}, optional={"expires", "policy"}),
    # Azure
    _Signature(required={"sig", "sv"}, optional=_AZURE_ACCESS_NAMES | _AZURE_KEY_NAMES),
)


def parse_unsigned_parameters(query: str) -> list[tuple[str, str]]:
    """Return a query's names and values in order, without those that belong to a signature.

    For example, "month=3&sv=1&sig=abc" gives [("month", "3")].
    """
    if "=" not in query:  # such a query stays in the file's name, as `redact` leaves it alone
        return []
    parameters = parse_qsl(query, keep_blank_values=True)
    names = {name.lower() for name, _ in parameters}

    signature_names: set[str] = set()
    for signature in _SIGNATURES:
        if signature.required <= names:
            signature_names |= signature.required | signature.optional
    return [(name, value) for name, value in parameters if name.lower() not in signature_names]

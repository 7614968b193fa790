"""Turns a driver's error into one of ours, which says whether to try again and holds no secret."""

from __future__ import annotations

import re

from cvar_anchor_scale.errors import DataError, Error, RetryLaterError, SpecError
from cvar_anchor_scale.storage.secrets import redact, scrub
from cvar_anchor_scale.warehouse.adapters import Adapter

_MOST_MESSAGE_LENGTH = 600
# Where drivers go on to quote the query or a stack.
_APPENDIX = re.compile(r"\nLINE \d+:|\n== SQL|\nJVM stacktrace|Stack trace:")
_LOST = re.compile(
    r"(?i)connection (is |was )?(refused|reset|closed|lost|failed|bad|timeout|broken|aborted)|"
    r"closed the connection|could not connect|terminating connection|timeout expired|broken pipe|"
    r"eof detected|could not set lock|too many (clients|connections)|system is (starting|shutting)|"
    r"could not translate host|failed to resolve|consuming input failed|lost connection|"
    r"server has gone away|could not receive data from server|no connection to the server"
)
_REFUSED = re.compile(
    r"(?i)authentication failed|no password|pg_hba|(database|role) \S+ does not exist|"
    r"incorrect username or password|default credentials were not found|invalid access token|"
    r"unauthenticated|\b401\b.{0,20}(unauthori[sz]ed|credentials)"
)

# SQLSTATE codes, or their beginnings.
_REFUSED_STATES = ("28",)
_LOST_STATES = ("08", "57P")
_CONFLICT_STATES = ("40001", "40P01")  # as when a replica must change rows that the query needs


def translate_error(error: Exception, uri: str, adapter: type[Adapter]) -> Error:
    """Return our error for a driver's. `uri` names the warehouse, and may hold secrets."""
    if isinstance(error, Error):
        return error
    message = _APPENDIX.split(scrub(error, uri))[0]
    text = " ".join(message.split())[:_MOST_MESSAGE_LENGTH]
    state = str(getattr(error, "sqlstate", "") or getattr(error, "pgcode", "") or "")
    name = redact(uri)

    if _REFUSED.search(text) or state.startswith(_REFUSED_STATES):
        return SpecError(f"{name} refused the login: {text} Check {adapter.credentials}.")
    if isinstance(error, ConnectionError) or state.startswith(_LOST_STATES) or _LOST.search(text):
        return RetryLaterError(f"The connection to {name} failed or was lost: {text}")
    is_transient = re.search(adapter.transient_errors, f"{type(error).__name__}: {text}")
    if is_transient or state in _CONFLICT_STATES:
        return RetryLaterError(f"{name} could not run the query for now: {text}")
    return DataError(f"{name} could not run the query: {text}")

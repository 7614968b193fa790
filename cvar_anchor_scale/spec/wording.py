"""What reports and messages call a spec's environments, for a reader new to that word."""

from __future__ import annotations

from cvar_anchor_scale.spec.spec import Spec

_MOST_KEY_LENGTH = 40  # A longer expression would swamp a sentence.


def name_environment_key(spec: Spec) -> str:
    """Return the key that groups the rows, such as "zone" or "zone × month", or else "group"."""
    key = " × ".join(text.strip('"') for text in spec.environment)
    return key if 0 < len(key) <= _MOST_KEY_LENGTH else "group"


def name_environments(spec: Spec, count: int | None = None) -> str:
    """Return "zone groups" or, with a count, "262 zone groups" or "1 zone group"."""
    key = name_environment_key(spec)
    singular = "group" if key == "group" else f"{key} group"
    if count is None:
        return f"{singular}s"
    return f"1 {singular}" if count == 1 else f"{count:,} {singular}s"


def name_tail(spec: Spec, tail: float) -> str:
    """Return the rows of a tail risk, such as "the worst zone groups (10% of the rows)"."""
    return f"the worst {name_environments(spec)} ({100 * tail:g}% of the rows)"

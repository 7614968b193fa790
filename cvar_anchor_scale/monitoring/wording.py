"""Says in words what has become of a feature, for the command, the gates and the report."""

from __future__ import annotations

from collections.abc import Mapping

from cvar_anchor_scale.errors import format_list
from cvar_anchor_scale.monitoring.features import Change, FeatureDrift
from cvar_anchor_scale.spec.resolve import fold_name

DRIFT_NOTE = (
    "A feature's drift is the share of the new rows that would have to change for it to look as it "
    "did in training: 0 if nothing has moved, and 1 if the two have no value in common."
)

# Less than these goes unmentioned, so that an ordinary month reads as one. The JSON has it all.
_LEAST_SHARE = 0.005
_LEAST_NOTED_DRIFT = 0.05
_MOST_LEVELS = 4


def name_with_columns(feature: FeatureDrift) -> str:
    """Return a feature's name, with the source's columns unless it is named after its only one."""
    columns = feature["columns"]
    if not columns or list(map(fold_name, columns)) == [fold_name(feature["name"])]:
        return feature["name"]
    return f"{feature['name']} (from {format_list(columns, _MOST_LEVELS)})"


def list_changes(feature: FeatureDrift) -> list[str]:
    """Return a phrase for each notable change, such as "25% missing, against 0% in training"."""
    phrases = []
    if _has_changed(feature["missing"]):
        phrases.append(_describe_share("missing", feature["missing"]))
    if _has_changed(feature["dropped"]):
        phrases.append(_describe_share("dropped for lack of it", feature["dropped"]))
    if feature.get("new_levels"):
        phrases.append(f"new: {_list_levels(feature['new_levels'])}")
    if sum(feature.get("vanished_levels", {}).values()) >= _LEAST_SHARE:
        phrases.append(f"vanished: {_list_levels(feature['vanished_levels'])}")

    has_moved = feature["drift"] >= _LEAST_NOTED_DRIFT
    if "mean" in feature and has_moved:
        mean = feature["mean"]
        phrases.append(f"mean {mean['new']:.4g}, against {mean['training']:.4g} in training")
    beyond = feature.get("beyond_knots")
    if beyond and (beyond["is_exact"] or has_moved):
        bound = "" if beyond["is_exact"] else "up to "
        for share, side in ((beyond["below"], "below"), (beyond["above"], "above")):
            if share >= _LEAST_SHARE:
                phrases.append(f"{bound}{format_share(share)} {side} the curve's range")
    return phrases


def format_share(share: float) -> str:
    """Write a share as "25%", "2.5%" or "0.03%"."""
    percent = 100 * share
    if percent >= 10:
        return f"{percent:.0f}%"
    return "under 0.01%" if 0 < percent < 0.01 else f"{percent:.2g}%"


def _has_changed(shares: Change) -> bool:
    return abs(shares["new"] - shares["training"]) >= _LEAST_SHARE


def _describe_share(what: str, shares: Change) -> str:
    new = format_share(shares["new"])
    return f"{new} {what}, against {format_share(shares['training'])} in training"


def _list_levels(shares: Mapping[str, float]) -> str:
    labels = (f"{level} ({format_share(share)})" for level, share in shares.items())
    return format_list(labels, _MOST_LEVELS)

"""Checks the keys that a selection adds to a model file: `scores` and `selection`.

`models.file_reading` has by then checked the models, the candidates and any checksums. `result`
calls this before it builds a `Selection`.
"""

from __future__ import annotations

from cvar_anchor_scale.models.arguments import check_number
from cvar_anchor_scale.models.file_consistency import check_known
from cvar_anchor_scale.models.file_reading import ModelFile
from cvar_anchor_scale.models.file_schema import (
    FINITE_OR_NULL,
    SETTING_KEYS,
    check_finite,
    check_flag,
    check_text,
    expect_list,
    expect_one_of,
    expect_record,
    expect_table,
)
from cvar_anchor_scale.models.setting import encode_setting
from cvar_anchor_scale.selection.validation import VALIDATIONS

_RISK_KEYS = dict.fromkeys(("mean_risk", "tail_risk", "worst_risk"), check_finite)
_RISKS = expect_record(_RISK_KEYS)
_INTERVAL = expect_record({"estimate": check_finite, "low": FINITE_OR_NULL, "high": FINITE_OR_NULL})

_SCORE = expect_record(
    required={
        **SETTING_KEYS,
        **_RISK_KEYS,
        "folds": expect_list(_RISKS),
        "chosen": check_flag,
        "pareto": check_flag,
    },
    optional={"smooth": check_finite},
)

_RULE = expect_record(
    required={
        "by": check_text,
        "allowance": FINITE_OR_NULL,
        "tail": check_finite,
        "validation": expect_one_of(VALIDATIONS),
    },
    optional={
        "seed": check_finite,
        "environments": check_finite,
        "cautious": check_flag,
        "held_out": expect_list(expect_list(check_text)),
    },
)

_DETAILS = expect_record(
    required={
        "rule": _RULE,
        "least_squares": _RISKS,
        "tail_risk_difference": _INTERVAL,
        "coefficient_intervals": expect_table(_INTERVAL),
    }
)

_DOCUMENT = expect_record({"scores": expect_list(_SCORE), "selection": _DETAILS})


def check_selection(model_file: ModelFile) -> None:
    """Raise a `ValueError` that names the key, unless `select` could have written the file."""
    document = model_file.document
    _DOCUMENT(document, "")
    check_number("tail", document["selection"]["rule"]["tail"])

    scores = document["scores"]
    if len(scores) != len(model_file.candidates):
        raise ValueError("scores and candidates differ in length")
    if sum(score["chosen"] for score in scores) != 1:
        raise ValueError("scores does not have exactly one that is chosen")
    for index, candidate in enumerate(model_file.candidates):
        score = {"smooth": 0.0, **scores[index]}  # The first release lacks it.
        if any(score[name] != value for name, value in encode_setting(candidate).items()):
            raise ValueError(f"scores[{index}] and candidates[{index}] differ in their setting")

    names = ["(intercept)", *model_file.models[0].coefficients]
    intervals = document["selection"]["coefficient_intervals"]
    check_known("selection.coefficient_intervals", intervals, names)

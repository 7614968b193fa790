"""Other ways to a model's predictions: through its file, and through its SQL."""

import duckdb
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.models import jackknife


def save_and_load(model, folder):
    """Return a model as it comes back from its file. Its bands are too coarse to be of use.

    Saving computes the bands from up to 20 refits, and two take the same path for far less.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jackknife, "_MOST_GROUPS", 2)
        model.save(folder / "model.json")
    return cas.Model.load(folder / "model.json")


def predict_in_duckdb(model, frame):
    """Return what the model's exported SQL gives for each row."""
    result = duckdb.from_df(frame).project(f"{model.to_sql('duckdb')} AS prediction")
    return result.df().prediction.to_numpy()

"""Model files: what comes back from them, the edits that they refuse, and their size."""

import copy
import json

import numpy as np
import pytest

import cvar_anchor_scale as cas
from tests.support import rows, spec


@pytest.fixture(scope="module")
def grid():
    rich = spec(categorical={"kind": "kind", "code": "code"}, partition="month")
    return cas.fit_grid(cas.scan(rich, rows()), gamma=[0, 2, np.inf], alpha=[1, 0.25])


@pytest.fixture(scope="module")
def grid_path(grid, tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "m.json"
    grid.save(path)
    return path


def test_models_survive_their_file(grid, grid_path):
    loaded = cas.ModelGrid.load(grid_path)
    assert list(loaded) == list(grid)
    assert loaded.to_dict() == grid.to_dict()


def test_an_infinite_gamma_is_written_as_text(grid_path):
    entries = json.loads(grid_path.read_text())["models"]
    assert entries[-1]["gamma"] == "inf"


def test_one_model_is_loaded_by_its_setting(grid, grid_path):
    model = cas.Model.load(grid_path, gamma=2, alpha=0.25)
    assert model.tail_weights == grid[3].tail_weights


def test_a_setting_that_two_models_match_is_refused(grid_path):
    with pytest.raises(cas.SpecError, match="2 models match"):
        cas.Model.load(grid_path, gamma=2)


# Edited files


@pytest.fixture(scope="module")
def pristine_document():
    return cas.fit_grid(cas.scan(spec(), rows())).to_dict()


@pytest.fixture
def document(pristine_document):
    """The content of a file of six models, which a test may edit."""
    return copy.deepcopy(pristine_document)


@pytest.fixture
def load(tmp_path):
    """A function that writes a document to m.json and loads it."""

    def write_and_load(document):
        (tmp_path / "m.json").write_text(json.dumps(document))
        return cas.ModelGrid.load(tmp_path / "m.json")

    return write_and_load


def test_a_later_format_asks_for_an_upgrade(document, load):
    with pytest.raises(cas.DataError, match="m.json.*Upgrade"):
        load(document | {"format_version": 3})


def test_other_json_is_not_a_model_file(load):
    with pytest.raises(cas.DataError, match="m.json.*not a model file"):
        load({})


def test_a_spec_that_would_read_a_file_is_refused(document, load):
    document["spec"]["numeric"]["a"] = "(FROM read_text('secret'))"
    with pytest.raises(cas.SpecError, match="m.json.*scalar expression"):
        load(document)


def test_a_model_without_its_intercept_is_refused(document, load):
    del document["models"][0]["intercept"]
    with pytest.raises(cas.DataError, match="m.json.*lacks the key 'intercept'"):
        load(document)


def expect_damage(message):
    return pytest.raises(cas.DataError, match=f"m.json is a damaged model file.*{message}")


@pytest.mark.parametrize(
    ("index", "name", "value", "message"),
    [
        pytest.param(0, "a", "1); DROP", "not a finite number", id="SQL for a number"),
        pytest.param(0, "z", 1, "not in its spec", id="unknown term"),
        pytest.param(1, "kind=u", 1.0, "'kind=u' is not in", id="baseline"),
    ],
)
def test_a_coefficient_that_no_fit_could_give_is_refused(
    document, load, index, name, value, message
):
    document["models"][index]["coefficients"][name] = value
    with expect_damage(message):
        load(document)


def test_a_model_that_lacks_a_coefficient_is_refused(document, load):
    del document["models"][0]["coefficients"]["a"]
    with expect_damage("a model lacks the coefficient 'a'"):
        load(document)


def test_least_squares_that_lacks_a_level_is_refused(document, load):
    del document["least_squares"]["coefficients"]["kind=v"]
    with expect_damage("1 coefficients where 2 are needed"):
        load(document)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("alpha", 7, "alpha must be"),
        ("ridge", -1, "ridge must be"),
        ("radius", 2, "cannot have radius"),
    ],
)
def test_a_setting_that_no_fit_could_have_is_refused(document, load, key, value, message):
    document["models"][0][key] = value
    with expect_damage(message):
        load(document)


def test_a_negative_tail_weight_is_refused(document, load):
    document["models"][0]["tail_weights"]["0"] = -1
    with expect_damage("not between 0 and 1"):
        load(document)


# Tail weights on many environments

N_ENVIRONMENTS = 3_000


@pytest.fixture(scope="module")
def many_environments():
    return cas.scan(spec(), rows(0, count=10_000, environments=N_ENVIRONMENTS))


@pytest.mark.parametrize(
    ("method", "most_bytes_each"),
    # A CVaR anchor tail takes about two bits for an environment. The others weigh gradually.
    [("cvar-anchor", 0.4), ("group-cvar", 12), ("kl-anchor", 12)],
)
def test_weights_on_many_environments_are_packed_and_come_back_exactly(
    many_environments, tmp_path, method, most_bytes_each
):
    grid = cas.fit_grid(
        many_environments, method=method, gamma=[1, 2], alpha=[1, 0.9, 0.5], radius=[0.1, 1]
    )
    grid.save(tmp_path / "m.json")
    cas.ModelGrid.load(tmp_path / "m.json").save(tmp_path / "again.json")
    assert cas.ModelGrid.load(tmp_path / "again.json").to_dict() == grid.to_dict()

    for entry in json.loads((tmp_path / "m.json").read_text())["models"]:
        n_bytes = len(json.dumps(entry["packed_tail_weights"]))
        assert n_bytes / N_ENVIRONMENTS < most_bytes_each

"""Model files that were damaged at each path of their JSON, with checksums and without."""

import json
import random
import warnings

import numpy as np
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.selection.result import load_models
from tests.support import ROOT, rows, spec

pytestmark = pytest.mark.filterwarnings("ignore::cvar_anchor_scale.CvarAnchorWarning")

FIXTURES = ROOT / "tests/fixtures"
RELEASED = ["v1/models.json", "v1/selection.json", "v2/selection.json", "v2/packed.json"]
DELETED = ...  # no value of JSON
OF_OTHER_TYPES = ["text", "\ud800", 7, True, [], [None], {}, {"key": None}, 10**400, float("nan")]

# Where a file without checksums has a valid value that predictions depend on, and no second copy.
UNGUARDED_KEYS = {"spec", "levels", "rare", "models"}


def draw_rows(seed):
    """Draw rows with missing numbers, and with two rare levels of `kind`."""
    frame = rows(seed, count=240, environments=4)
    frame.loc[:9, "a"] = np.nan
    frame.loc[10:15, "kind"] = ["rare", "scarce"] * 3
    return frame.assign(code=np.arange(240) % 2 + 1)


def scan_every_term():
    every_term = spec(
        numeric={"a": {"of": "a", "missing": 0, "clip": [-4, 4]}},
        periodic={"wave": {"of": "b", "period": 3, "harmonics": 1}},
        spline={"curve": {"of": "b", "knots": [-3, 0, 3], "degree": 1}},
        categorical={"kind": {"of": "kind", "min_rows": 5, "unseen": "average"}, "code": "code"},
        interaction={"i": ["a", "kind"], "j": ["kind", "code"], "k": ["curve", "code"]},
    )
    return cas.scan(every_term, draw_rows(0))


@pytest.fixture(scope="module")
def new_rows():
    frame = draw_rows(1)
    frame.loc[16:19, "kind"] = "unseen"
    return frame


@pytest.fixture(scope="module")
def documents(tmp_path_factory):
    """The content of each kind of file that this release writes, and of each released one."""
    folder = tmp_path_factory.mktemp("files")
    with warnings.catch_warnings(action="ignore", category=cas.CvarAnchorWarning):
        cas.fit_grid(scan_every_term(), gamma=[2, "inf"], alpha=0.5).save(folder / "grid")
        cas.ModelGrid.load(FIXTURES / "v2/packed.json").save(folder / "packed")
        learnt = cas.learn(rows(), target="y", environment="env", features=["a"])
        learnt.save(folder / "learnt")
    paths = {path.name: path for path in folder.iterdir()}
    paths |= {name: FIXTURES / name for name in RELEASED}
    return {name: json.loads(path.read_text()) for name, path in paths.items()}


def list_paths(value, path=()):
    """Yield every path with its value. Of a list of more than four, only the two ends count."""
    if isinstance(value, dict):
        keys = list(value)
    elif isinstance(value, list) and len(value) > 4:
        keys = [0, len(value) - 1]
    elif isinstance(value, list):
        keys = range(len(value))
    else:
        keys = []
    for key in keys:
        yield (*path, key), value[key]
        yield from list_paths(value[key], (*path, key))


def list_damages(value, rng):
    """Return what to put in place of a value, under the name of the kind of damage."""
    other_types = [other for other in OF_OTHER_TYPES if type(other) is not type(value)]
    if isinstance(value, float):
        other_types.remove(7)  # JSON has just one type of number.
    damages = {"deleted": DELETED, "null": None, "retyped": rng.choice(other_types)}
    if isinstance(value, bool):
        damages["changed"] = not value
    elif isinstance(value, int | float):
        damages["changed"] = value * 2 + rng.choice([-3, 1])
    elif isinstance(value, str):
        damages |= {"changed": value + "2", "truncated": value[:-1]}
    elif isinstance(value, list):
        damages |= {"changed": value[::-1], "truncated": value[:-1], "longer": value + value[:1]}
    elif isinstance(value, dict):
        damages["truncated"] = {}
    return {kind: damaged for kind, damaged in damages.items() if damaged != value}


def replace_at(value, path, replacement):
    """Return a copy of a JSON value with something else at one path."""
    key, *rest = path
    copy = value.copy()
    if rest:
        copy[key] = replace_at(value[key], rest, replacement)
    elif replacement is DELETED:
        del copy[key]
    else:
        copy[key] = replacement
    return copy


def remove_checksums(document):
    for index in range(len(document["models"])):
        document = replace_at(document, ("models", index, "checksum"), DELETED)
    return replace_at(document, ("checksums",), DELETED)


def load(document, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(document))
    return load_models(tmp_path / "m.json")


def list_models(loaded):
    return [loaded.model] if isinstance(loaded, cas.Selection) else list(loaded)


def sample_damages(document, n_samples):
    """Return (path, kind, replacement) for some damages, which include each path if they can."""
    rng = random.Random(0)
    one_for_each_path = []
    others = []
    for path, value in list_paths(document):
        by_kind = list_damages(value, rng)
        damages = [(path, kind, replacement) for kind, replacement in by_kind.items()]
        rng.shuffle(damages)
        one_for_each_path.append(damages.pop())
        others.extend(damages)
    rng.shuffle(one_for_each_path)
    rng.shuffle(others)
    return [*one_for_each_path, *others][:n_samples]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid", "packed", "learnt"])
def test_any_damage_is_refused_by_its_key(documents, tmp_path, name):
    document = documents[name]
    n_paths = len(list(list_paths(document)))
    for path, kind, replacement in sample_damages(document, n_paths):
        with pytest.raises(cas.DataError, match=r"m\.json") as refusal:
            load(replace_at(document, path, replacement), tmp_path)
            pytest.fail(f"{path} was {kind}, and the file was read")
        assert refusal.value.exit_code == 3
        if path[0] not in ("checksums", "format_version"):
            assert path[0] in str(refusal.value), (path, kind)


def may_change_predictions(path, kind):
    """Whether a damage can go unnoticed in a file without checksums, and still matter."""
    key = path[0]
    if key == "spec":
        return True  # Nothing shows another valid spec, or the loss of an optional part of it.
    if key == "models" and len(path) == 2:
        return True  # A whole model is lost.
    if key in UNGUARDED_KEYS and kind in ("changed", "truncated"):
        return True  # A valid value stands in place of another.
    if key == "rare":
        # Losing a whole list of rare levels gives a warning, which has a test of its own.
        return len(path) == 3 or kind == "deleted"
    is_reordered = kind == "changed" and len(path) == 2
    return is_reordered and key in ("order", "shares")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid", *RELEASED])
def test_damage_without_checksums_is_refused_or_leaves_a_working_model(
    documents, new_rows, tmp_path, name
):
    document = remove_checksums(documents[name]) if name == "grid" else documents[name]
    expected = list_models(load(document, tmp_path))[0].predict(new_rows)
    for path, kind, replacement in sample_damages(document, 250):
        try:
            loaded = load(replace_at(document, path, replacement), tmp_path)
        except cas.DataError as error:
            assert "m.json" in str(error)
            continue

        model = list_models(loaded)[0]
        summary = loaded.summary() if isinstance(loaded, cas.Selection) else model.summary()
        assert "coefficient" in summary
        try:
            assert model.to_sql("duckdb")
            predictions = model.predict(new_rows)
        except cas.SpecError:
            assert path[0] == "spec"  # The damaged spec reads a column that the rows lack.
            continue

        if not may_change_predictions(path, kind):
            np.testing.assert_array_equal(predictions, expected, err_msg=f"{path} was {kind}")


@pytest.mark.parametrize(
    ("path", "replacement", "message"),
    [
        (("rare", "kind"), ["u"], r"rare\['kind'\] does not match levels"),
        (("shares", "a"), DELETED, "shares lacks the key 'a'"),
        (("shares", "kind", 0), 0.9, "not shares that sum to 1"),
        (("shares", "i"), [0.5], "1 values where 4 are needed"),
        (("ranges", "a"), [1, 0], "ends before it begins"),
        (("levels", "j", 0), "u|9", r"levels\['j'\] has '9'"),
        (("order", "numeric"), [], "order and spec differ"),
        (("training", "digests"), None, "training.digests is None"),
        (("training", "strata"), None, "training.strata is None"),
        (("training", "where_for_evaluation"), "ln(a", "where_for_evaluation"),
        (("models", 1, "intercept"), 10**400, r"models\[1\].intercept is 1000"),
        (("least_squares", "coefficients", "a"), 1e308, "least_squares has a number beyond"),
        (("spec", "periodic", "wave", "period"), 10**400, "bad spec"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_file_without_checksums_is_told_what_is_wrong(
    documents, tmp_path, path, replacement, message
):
    damaged = replace_at(remove_checksums(documents["grid"]), path, replacement)
    with pytest.raises(cas.DataError, match=message):
        load(damaged, tmp_path)


def parse_as_jq(text):
    """Keep a number as a double, and write it without a fraction if it has none."""
    number = float(text)
    return int(number) if number.is_integer() else number


@pytest.mark.parametrize("name", ["grid", "packed", "learnt"])
def test_what_json_tools_do_is_no_damage(documents, tmp_path, name):
    text = json.dumps(documents[name] | {"note": "approved"}, sort_keys=True, indent=7)
    rewritten = json.loads(text, parse_float=parse_as_jq, parse_int=parse_as_jq)
    assert list_models(load(rewritten, tmp_path)) == list_models(load(documents[name], tmp_path))


def test_a_level_of_the_data_may_have_the_name_of_the_pooled_one(tmp_path):
    frame = rows().replace({"kind": {"v": "(other)"}})
    model = cas.fit(cas.scan(spec(categorical={"kind": {"of": "kind", "min_rows": 5}}), frame))
    model.save(tmp_path / "m.json")
    document = json.loads((tmp_path / "m.json").read_text())
    (with_checksums,) = load(document, tmp_path)
    with pytest.warns(cas.CvarAnchorWarning, match="which rare levels of 'kind'"):
        (without_checksums,) = load(remove_checksums(document), tmp_path)
    for loaded in (with_checksums, without_checksums):
        np.testing.assert_array_equal(loaded.predict(frame), model.predict(frame))


def test_stored_checksums_still_match():
    path = FIXTURES / "v2/checksums.json"
    assert "checksums" in json.loads(path.read_text())
    assert len(cas.Selection.load(path).candidates) == 2

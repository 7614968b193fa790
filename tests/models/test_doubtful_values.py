"""Names and dates that could be misread: a scan reads them rightly, or warns and gives a fix."""

import unicodedata

import numpy as np
import pytest

import cvar_anchor_scale as cas
from tests.support import quiet

# Names


def scan_key(*parts, key="k", **options):
    """Scan a frame for each list of values of `k`, and return the names that the key gets."""
    spec = cas.Spec(target="y", environment=key, **options)
    frames = [{"k": values, "y": [1] * len(values)} for values in parts]
    return cas.scan(spec, frames).environments


def test_names_that_differ_in_unicode_form_get_a_warning_whose_fix_works():
    names = [unicodedata.normalize(form, "Zoë") for form in ("NFC", "NFD")]
    with pytest.warns(cas.CvarAnchorWarning, match="'k' has 'Zo.* two Unicode forms"):
        assert len(scan_key(names)) == 2
    with quiet():
        assert len(scan_key(names, key="nfc_normalize(k)")) == 1


@pytest.mark.parametrize("words", [["t", "f"], ["Yes", "No"], [1, 0], ["1", "0"], ["y"]], ids=str)
def test_a_flag_in_two_spellings_gets_a_warning_whose_fix_works(words):
    with pytest.warns(cas.CvarAnchorWarning, match=r"'k' spells yes and no .* \[columns\]"):
        scan_key([True, False], words)
    with quiet():
        assert list(scan_key([True, False], words, columns={"k": "boolean"})) == ["false", "true"]


@pytest.mark.parametrize(
    "names", [list("FNT"), list("AFNTY01"), ["yes", "no", "0", "maybe"]], ids=str
)
def test_codes_are_not_taken_for_flags(names):
    with quiet():
        scan_key(names)


# Dates


def count_used(tmp_path, dates, where):
    """Scan a text file whose column `d` has the dates, and count the rows that pass the filter."""
    path = tmp_path / "d.csv"
    lines = [f"a,1,{date}\n" for date in dates]
    path.write_text("e,y,d\n" + "".join(lines))
    return cas.scan(cas.Spec(target="y", environment="e", where=where), path).rows["used"]


@pytest.mark.parametrize("clock", ["", "T000000", "T0930Z", "093000", " 09:30:00.5"])
@pytest.mark.parametrize(
    "where",
    ["d >= '2015-03-01'", "d BETWEEN '2015-03-01' AND '2015-12-31'", "month(d) = 3"],
)
def test_compact_dates_are_read_where_a_time_is_needed(tmp_path, clock, where):
    dates = [day + clock for day in ("20141013", "20150105", "20150302")]
    assert count_used(tmp_path, dates, where) == 1


def test_compact_dates_stay_numbers_beside_a_number(tmp_path):
    assert count_used(tmp_path, ["20141013", "20150302"], "d > 20150000") == 1


def test_compact_dates_stay_text_beside_text(tmp_path):
    assert count_used(tmp_path, ["20141013T0930", "x"], "d = '20141013T0930'") == 1


def test_other_text_beside_a_date_gets_a_warning(tmp_path):
    with pytest.warns(cas.CvarAnchorWarning, match="'d' is compared with a date, but as text"):
        count_used(tmp_path, ["Oct 2014", "Mar 2015"], "d >= '2015-03-01'")


def test_typed_strings_that_cannot_equal_a_date_get_a_warning_whose_fix_works():
    rows = {"y": [1, 2], "d": ["20141013T000000", "20150302T000000"]}
    options = {"target": "y", "environment": "1", "where": "d <> '2015-03-02'"}
    with pytest.warns(cas.CvarAnchorWarning, match="'d' is stored as text"):
        cas.scan(cas.Spec(**options), rows)
    with quiet():
        assert cas.scan(cas.Spec(**options, columns={"d": "time"}), rows).rows["used"] == 1


def test_stored_numbers_are_not_compared_with_a_date():
    spec = cas.Spec(target="y", environment="1", where="d >= '2015-03-01' OR y = 1")
    with pytest.raises(cas.DataError, match="column 'd': 20150105 is a number"):
        cas.scan(spec, {"y": [1], "d": [20150105]})
    assert cas.scan(spec, {"y": [1], "d": [np.nan]}).rows["used"] == 1


def test_two_digit_years_that_land_in_the_future_get_a_warning(tmp_path):
    with pytest.warns(cas.CvarAnchorWarning, match="'d' has two-digit .* '04/21/67' is in 2067"):
        count_used(tmp_path, ["04/21/67", "04/21/85"], "year(d) < 2000")
    with quiet():
        assert count_used(tmp_path, ["04/21/19", "04/21/85", "04/21/2067"], "year(d) < 2000") == 1


def test_a_column_can_have_sixteen_formats(tmp_path):
    clocks = ["", " 09:30", " 09:30:15", " 09:30 PM"]
    dates = [f"Jan{mark}21{mark}2020{clock}" for mark in "/.- " for clock in clocks]
    assert count_used(tmp_path, dates, "day(d) = 21") == 16

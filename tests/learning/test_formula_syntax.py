"""Formulas multiply out as they do in formulaic, which is an independent reader of R's notation."""

import random

import formulaic
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.learning.formula_syntax import has_dot, multiply_out

FACTORS = ["a", "b", "c.d", "é", "`e f`", "s(a)", "np.log(b)", "{a + 1}", "C(`g)`)"]
OPERATORS = [" + ", "+", " - ", " * ", ":", " / ", " %in% "]


def expand(formula, other_columns=()):
    products = multiply_out(formula, other_columns).products
    return [[factor.text for factor in product] for product in products]


def expand_with_formulaic(formula):
    terms = [term for term in formulaic.Formula(formula).rhs if str(term) != "1"]
    return [[factor.expr for factor in term.factors] for term in terms]


def draw_right_side(rng, depth):
    if depth == 0:
        return rng.choice(FACTORS)
    left = draw_right_side(rng, rng.randrange(depth))
    right = draw_right_side(rng, rng.randrange(depth))
    text = left + rng.choice(OPERATORS) + right
    return rng.choice([text, text, f"({text})", f"({left} + {right})**{rng.randint(1, 3)}"])


def test_random_formulas_have_formulaics_terms_in_its_order():
    rng = random.Random(0)
    n_compared = 0
    for _ in range(400):
        formula = "y ~ " + draw_right_side(rng, depth=4)
        try:
            expected = expand_with_formulaic(formula)
        except TypeError:  # It fails on a nesting in nothing, such as (a - a) / b.
            continue
        assert expand(formula) == expected, formula
        n_compared += 1
    assert n_compared > 380


@pytest.mark.parametrize(
    "right_side",
    ["", "1", "a - 0", "a - 1 + 1", "-a + b", "a +- b", "a -- b", "a + (b - 1)", "[a + b]:c"],
)
def test_signs_and_intercepts_are_read_as_in_formulaic(right_side):
    assert expand(f"y ~ {right_side}") == expand_with_formulaic(f"y ~ {right_side}")


def test_spaces_inside_a_call_do_not_make_another_factor():
    assert expand("y ~ b + s(a+1) - s(a + 1)") == [["b"]]


def test_quoted_text_in_a_call_is_left_alone():
    assert expand("y ~ I(a == ') ^ ')") == [["I(a == ') ^ ')"]]


def test_a_dot_stands_for_the_other_columns():
    assert expand("y ~ .^2 - b", other_columns=["a", "b"]) == [["a"], ["a", "b"]]


def test_a_dot_in_a_name_or_a_number_is_not_the_dot():
    assert not has_dot("y ~ a.b + np.log(c + .5) + `.`")


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("y", "ends where it needs ~"),
        ("~ a", "has ~ where it needs a column"),
        ("y ~ a b", "has b where it needs an operator"),
        ("y ~ a +", "ends where it needs a column"),
        ("y ~ 2 * a", "has 2 where it needs a column"),
        ("y ~ (a + b)**c", "whole number above 0"),
        ("y ~ (a + b", r"ends where it needs \)"),
        ("y ~ log(a", "never closed"),
        ("y ~ a | b", r"cannot have \|"),
        ("y + z ~ a", "one target"),
        ("y ~ 0 + a", "an intercept"),
        pytest.param("y ~ " + "(" * 2000 + "a" + ")" * 2000, "nest too deeply", id="deep"),
    ],
)
def test_a_malformed_formula_is_refused_with_the_reason(formula, reason):
    with pytest.raises(cas.SpecError, match=reason):
        expand(formula)


def test_too_many_terms_are_refused_before_they_are_listed():
    with pytest.raises(cas.SpecError, match="more than 250,000 terms"):
        expand("y ~ .:.", other_columns=[f"x{i}" for i in range(501)])

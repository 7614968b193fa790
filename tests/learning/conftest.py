import pytest


@pytest.fixture
def small_grid(monkeypatch):
    """Let `learn` try only least squares and one tail, in a test that is not about that choice.

    On a small table, fitting the whole grid of γ and α in each fold takes 40% of its time.
    """
    monkeypatch.setattr("cvar_anchor_scale.learning.training._GRID", ((1,), (1, 0.2)))

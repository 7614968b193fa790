"""The taxi experiment of Londschien (2026), through the public interface.

`python -m benchmarks.paper FOLDER` runs it on TLC's yellow-taxi files for July 2019 and April 2020.
"""

import sys
from pathlib import Path

import cvar_anchor_scale as cas
from benchmarks.data import HAS_SAMPLES, SAMPLES, SPEC
from benchmarks.results import NO_SAMPLES, Result, format_risks, format_table

# Each has its training source and its test source.
TAXI_SAMPLES = {
    "Yellow samples, 2019 → April and May 2020": (
        SAMPLES / "yellow/*2019-*",
        SAMPLES / "yellow/*2020-*",
    ),
    "Green, March → April 2020": (
        SAMPLES / "green/*2020-03.csv.gz",
        SAMPLES / "green/*2020-04.csv.gz",
    ),
}
HEADS = [
    "Data",
    "Rows used, train / test",
    "Least squares",
    "γ = 16, α = 1",
    "γ = 1, α = 0.1",
    "Tail risk, last over second",
]


def run_experiment(cases):
    """Return the paper's comparison as a table, for named pairs of training and test sources."""
    rows = []
    for name, (train_source, test_source) in cases.items():
        train = cas.scan(SPEC, train_source)
        test = cas.scan(SPEC, test_source)
        least_squares = cas.fit(train, gamma=1, alpha=1).evaluate(test)
        anchor = cas.fit(train, gamma=16, alpha=1).evaluate(test)
        cvar_anchor = cas.fit(train, gamma=1, alpha=0.1).evaluate(test)

        rows_used = f"{train.rows['used']:,} / {test.rows['used']:,}"
        risks = map(format_risks, (least_squares, anchor, cvar_anchor))
        change = cvar_anchor.tail_risk / anchor.tail_risk - 1
        rows.append((name, rows_used, *risks, f"{change:+.1%}"))
    return format_table(HEADS, rows)


def compare_on_samples():
    """Measure the test risks of CVaR anchor against anchor regression and least squares."""
    if not HAS_SAMPLES:
        return NO_SAMPLES
    return Result(page=run_experiment(TAXI_SAMPLES))


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    sources = (folder / "yellow*2019-07*", folder / "yellow*2020-04*")
    print(run_experiment({"July 2019 → April 2020": sources}))


if __name__ == "__main__":
    main()

name: CI
on:
  push: { branches: [main] }
  pull_request:
permissions: { contents: read }
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - run: .ci/run

  # Not yet run. These platforms have wheels for every dependency, but nobody has tried the package
  # on them, so a failure here is news and does not block a merge.
  untried-platforms:
    name: ${{ matrix.os }} (not yet run)
    strategy:
      fail-fast: false
      matrix: { os: [macos-latest, windows-latest] }
    runs-on: ${{ matrix.os }}
    continue-on-error: true
    timeout-minutes: 30
    env: { PYTHONUTF8: "1" } # The tests read the manual, which has Greek letters.
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - run: python -m pip install --constraint requirements.lock -e ".[test]"
      - run: cvar-anchor demo
      - run: cvar-anchor run cvar-anchor-demo/job.toml
      # The other tests need PostgreSQL, or POSIX signals and file modes.
      - run: python -m pytest -q -n auto tests/test_promises.py tests/solve tests/spec tests/statistics tests/terms

name: CI

on:
  push:
    branches: [main]
  pull_request:
  # New releases of JAX and Python come whether or not anything is pushed.
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # Both go on PATH, and the last is `python3`. `make test-newest` finds the first.
          python-version: |
            3.x
            ${{ matrix.python }}
      - run: .ci/run

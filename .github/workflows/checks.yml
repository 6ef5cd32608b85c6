# The steps of .ci/run, each as a job of its own.
name: Checks
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        step: [lint, wheel, test, lowest]
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # A test runs an earlier release.
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - if: matrix.step == 'test'
        run: sudo apt-get update && sudo apt-get install -y --no-install-recommends octave texlive-latex-recommended
      - run: .ci/run ${{ matrix.step }}

# Runs the tests and builds the packages on Linux, Windows and macOS. It publishes nothing.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  lint:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: make lint

  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, windows-latest, macos-latest]
        python: ["3.10", "3.12", "3.15"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # Some tests run an earlier release.
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: runner.os == 'Linux'
        run: sudo apt-get update && sudo apt-get install -y redis-server
      - if: runner.os == 'macOS'
        run: brew install valkey
      - run: python -m pip install --editable ".[test,replay]"
      # Of the slow tests, only those against earlier releases run here. Others require the public
      # traces, which are not part of the project.
      - name: Test the native engine
        run: python -m pytest -n auto -m "releases or not slow and not packaging"
        env:
          OLECACHE_EXPECT_ENGINE: native
      - name: Test the Python engine
        run: python -m pytest -n auto --engine-dependent -m "releases or not slow and not packaging"
        env:
          OLECACHE_PURE_PYTHON: "1"
          OLECACHE_EXPECT_ENGINE: python

  native-wheels:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install "cibuildwheel>=4.4,<5"
      # pyproject.toml configures which wheels are built, and how each is tested.
      - run: python -m cibuildwheel --output-dir dist
      - uses: actions/upload-artifact@v4
        with:
          name: wheels-${{ matrix.os }}
          path: dist

  source-and-pure-wheel:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install build
      - run: python -m build
        env:
          OLECACHE_BUILD_PURE: "1"
      - uses: actions/upload-artifact@v4
        with:
          name: source-and-pure-wheel
          path: dist

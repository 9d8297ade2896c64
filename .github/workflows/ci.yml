name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last is the default. .ci/run also tries the core on 3.13, which installs a newer JAX.
          python-version: |
            3.13
            3.11
      - run: .ci/run

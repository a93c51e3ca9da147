name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: bash .ci/run

  image:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: docker build --build-arg REVISION="$GITHUB_SHA" -t qsmprep .
      - name: Run the example without a network or a home
        run: |
          mkdir out
          docker run --rm --network none --read-only --user "$(id -u):$(id -g)" \
            -v "$PWD/bids_example:/data:ro" -v "$PWD/out:/out" \
            qsmprep /data /out participant --atlas MASSP20 --output-spaces MNI152NLin2009cAsym:res-2

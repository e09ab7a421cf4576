name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the install from a git URL clones this checkout
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/run

  systems:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.10", "3.15"]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install . pytest hypothesis psutil tifffile
      - name: Run the main jobs outside the checkout
        working-directory: ${{ runner.temp }}
        run: |
          data="$GITHUB_WORKSPACE/data"
          robustcv stitch "$data/*.jpg" -o panorama.jpg --report stitch.json
          robustcv register "$data/source.ply" "$data/target.ply" >pose.txt
          robustcv odometry "$data/sweeps" -o poses.txt
          python "$GITHUB_WORKSPACE/.ci/check_results.py" "$data"
      - run: python -m pytest -q -m "not slow" tests/{solver,geometry,matrix,registration,panorama}

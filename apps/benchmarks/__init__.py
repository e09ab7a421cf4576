"""robustcv beside its peers. ``python -m apps.benchmarks --help`` lists the benchmarks."""

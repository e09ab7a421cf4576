"""The experiments of the papers that robustcv is built on: ``python -m apps.reproduce``."""

import pytest

from robustcv.threads import serial_blas


@pytest.fixture
def one_blas_thread():
    """For tests that run the NumPy baselines, whose idle BLAS threads spin on busy machines."""
    with serial_blas():
        yield

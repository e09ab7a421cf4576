import pytest

from robustcv.views import view_registration
from tests.views.shapes import dome, move, shift


@pytest.fixture(scope="session")
def pair():
    """Two scans of one dome, the first lying 2.5 to the left of the second until it is aligned."""
    return view_registration(
        move(shift(-2.5), dome(seed=1)), dome(seed=2), shift(2.5), figures={"RMSE": 0.00123}
    )

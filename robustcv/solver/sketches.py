"""Where pickles made by version 0.1 look for the sketches. Nothing imports this module."""

from robustcv.solver.sketching.operators import *  # noqa: F403

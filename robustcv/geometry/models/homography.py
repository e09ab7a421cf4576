"""The homography: any mapping of the plane that keeps lines straight."""

import numpy as np

from robustcv.geometry.models.model import Model, entries
from robustcv.jit import kernel


@kernel
def _propose(
    points: np.ndarray, samples: np.ndarray, matrices: np.ndarray, usable: np.ndarray
) -> None:
    for k in range(len(samples)):
        a, b, c, d = samples[k, 0], samples[k, 1], samples[k, 2], samples[k, 3]
        # Each side is measured from its fourth point.
        x, y, u, v = points[d, 0], points[d, 1], points[d, 2], points[d, 3]
        x0, y0, u0, v0 = points[a, 0] - x, points[a, 1] - y, points[a, 2] - u, points[a, 3] - v
        x1, y1, u1, v1 = points[b, 0] - x, points[b, 1] - y, points[b, 2] - u, points[b, 3] - v
        x2, y2, u2, v2 = points[c, 0] - x, points[c, 1] - y, points[c, 2] - u, points[c, 3] - v
        # Twice the signed areas of the four triangles, each named after the point left out.
        s0, s1, s2 = x1 * y2 - x2 * y1, x2 * y0 - x0 * y2, x0 * y1 - x1 * y0
        t0, t1, t2 = u1 * v2 - u2 * v1, u2 * v0 - u0 * v2, u0 * v1 - u1 * v0
        turn = (s0 + s1 + s2) * (t0 + t1 + t2)
        # Two views of a plane keep the orientation of every triangle, or mirror every one.
        usable[k] = 0
        if (s0 * t0 * turn > 0) & (s1 * t1 * turn > 0) & (s2 * t2 * turn > 0):
            usable[k] = 1 if turn > 0 else -1
            # H = sum_i (t_i / s_i) * (target i) (the line through the other two sources)^T
            w0, w1, w2 = t0 / s0, t1 / s1, t2 / s2
            for j in range(3):
                if j == 0:
                    l0, l1, l2 = y1 - y2, y2 - y0, y0 - y1
                elif j == 1:
                    l0, l1, l2 = x2 - x1, x0 - x2, x1 - x0
                else:
                    l0 = s0 - x * (y1 - y2) - y * (x2 - x1)
                    l1 = s1 - x * (y2 - y0) - y * (x0 - x2)
                    l2 = s2 - x * (y0 - y1) - y * (x1 - x0)
                l0, l1, l2 = w0 * l0, w1 * l1, w2 * l2
                last = l0 + l1 + l2
                matrices[k, 0, j] = (l0 * u0 + l1 * u1 + l2 * u2 + last * u) / (t0 + t1 + t2)
                matrices[k, 1, j] = (l0 * v0 + l1 * v1 + l2 * v2 + last * v) / (t0 + t1 + t2)
                matrices[k, 2, j] = last / (t0 + t1 + t2)


HOMOGRAPHY = Model(
    name="a homography",
    dim=2,
    sample_size=4,
    span=2,
    generators=entries(2, [(row, column) for row in range(3) for column in range(3)][:8]),
    propose=_propose,
    projective=True,
)

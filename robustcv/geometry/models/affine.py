"""Affine transforms: any invertible linear map and a shift, in 2-D or 3-D."""

import numpy as np

from robustcv.geometry.models.model import Model, entries
from robustcv.jit import kernel


@kernel
def _propose(
    points: np.ndarray, samples: np.ndarray, matrices: np.ndarray, usable: np.ndarray
) -> None:
    dim = samples.shape[1] - 1
    depth = dim - 2.0  # in 2-D the third edge is a unit step out of the plane, on both sides
    for k in range(len(samples)):
        o, a, b, c = samples[k, 0], samples[k, 1], samples[k, 2], samples[k, dim]
        volume = 1.0
        for side in range(1, -1, -1):  # the targets' edges, then the sources'
            x, y, z = side * dim, side * dim + 1, side * dim + dim - 1
            ax, ay = points[a, x] - points[o, x], points[a, y] - points[o, y]
            bx, by = points[b, x] - points[o, x], points[b, y] - points[o, y]
            cx, cy = depth * (points[c, x] - points[o, x]), depth * (points[c, y] - points[o, y])
            az, bz = depth * (points[a, z] - points[o, z]), depth * (points[b, z] - points[o, z])
            cz = depth * (points[c, z] - points[o, z]) + (1 - depth)
            determinant = ax * (by * cz - bz * cy) - ay * (bx * cz - bz * cx)
            determinant += az * (bx * cy - by * cx)
            volume *= determinant
        usable[k] = 1 if volume > 0 else -1 if volume < 0 else 0
        for i in range(dim):  # Cramer's rule for each row
            start = points[o, dim + i]
            u, v = (
                (points[a, dim + i] - start) / determinant,
                (points[b, dim + i] - start) / determinant,
            )
            w = depth * (points[c, dim + i] - start) / determinant
            mx = u * (by * cz - bz * cy) + v * (cy * az - cz * ay) + w * (ay * bz - az * by)
            my = u * (bz * cx - bx * cz) + v * (cz * ax - cx * az) + w * (az * bx - ax * bz)
            mz = u * (bx * cy - by * cx) + v * (cx * ay - cy * ax) + w * (ax * by - ay * bx)
            matrices[k, i, 0], matrices[k, i, 1], matrices[k, i, 2] = mx, my, mz
            matrices[k, i, dim] = (
                start - mx * points[o, 0] - my * points[o, 1] - mz * points[o, dim - 1]
            )


AFFINE = {
    dim: Model(
        name="an affine transform",
        dim=dim,
        sample_size=dim + 1,
        span=dim,
        generators=entries(dim, [(row, column) for row in range(dim) for column in range(dim + 1)]),
        propose=_propose,
    )
    for dim in (2, 3)
}

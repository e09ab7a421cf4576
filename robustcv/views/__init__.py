"""Views of results: point clouds, stitching and convergence. Each name loads on first use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from robustcv.views.clouds import CloudView as CloudView
    from robustcv.views.clouds import view_clouds as view_clouds
    from robustcv.views.clouds import view_registration as view_registration
    from robustcv.views.convergence import plot_convergence as plot_convergence
    from robustcv.views.paths import view_path as view_path
    from robustcv.views.stitching import draw_matches as draw_matches
    from robustcv.views.stitching import draw_outlines as draw_outlines
    from robustcv.views.stitching import draw_seams as draw_seams

_HOMES = {
    "CloudView": "clouds",
    "draw_matches": "stitching",
    "draw_outlines": "stitching",
    "draw_seams": "stitching",
    "plot_convergence": "convergence",
    "view_clouds": "clouds",
    "view_path": "paths",
    "view_registration": "clouds",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

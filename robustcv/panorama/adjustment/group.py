"""The cameras of one group of photos: fit, close loops, drop false edges, and say what is left."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from robustcv.errors import NoSolutionError
from robustcv.panorama.adjustment.bundle import Bundle, Fitted
from robustcv.panorama.adjustment.selection import fit_cameras, strongly_curved
from robustcv.panorama.cameras import radius
from robustcv.panorama.matching.edge import Edge, Join, Key
from robustcv.panorama.matching.graph import Graph
from robustcv.panorama.matching.loops import Loops
from robustcv.panorama.matching.pairs import Matcher
from robustcv.panorama.photos import Photo

log = logging.getLogger(__name__)

_ROUNDS = 4  # of closing loops: each corrects the cameras, which may reveal more
_NAMED = 3  # pairs in a warning
_HOPELESS = 0.15  # of the half-diagonal: cameras that miss an edge by more give no picture
_LITTLE_AGREEMENT = 0.55  # share of an overlap: a join with less is worth a look
_STRAY_RATIO = 6  # times the median edge's error: the others contradict such an edge
_STRAY_EDGE = 0.02  # of the half-diagonal: an edge that the cameras miss by more is in doubt
_TORN = "are torn apart by parallax that no mesh takes up; turn the camera without moving it"


class Doubts:
    """The warnings of poor joins. They wait for the meshes, which may mend their cause."""

    def __init__(self) -> None:
        self._kinds: list[list[tuple[Join, str]]] = []

    def add(self, worst_first: Iterable[tuple[Join, str]]) -> None:
        self._kinds.append(list(worst_first))

    def warn(self, mended: Mapping[Join, bool], photos: Sequence[Photo]) -> None:
        """Log the worst of each kind that is not `mended`, and of the tears that none explains."""
        doubted = {join for kind in self._kinds for join, _ in kind}
        torn = [
            ((a, b), f"{photos[a].name} and {photos[b].name} {_TORN}")
            for a, b in mended
            if (a, b) not in doubted
        ]
        for kind in (*self._kinds, torn):
            for text in [text for join, text in kind if not mended.get(join)][:1]:
                log.warning("%s", text)


def fit_group(
    graph: Graph, matcher: Matcher, group: Sequence[int], model: str
) -> tuple[Fitted, Doubts]:
    """Fit the cameras of linked photos, adding the edges they reveal and dropping false ones."""
    photos, loops = [matcher.photos[index] for index in group], Loops(graph, matcher)

    def fit() -> Fitted:
        graph.progress("adjusting cameras", 0, 1)
        bundle = Bundle(photos, _edges_within(graph, group), matcher.options)
        fitted = fit_cameras(bundle, model, not matcher.plain)
        loops.place(dict(zip(group, fitted.cameras)))
        return fitted

    fitted = fit()
    if strongly_curved(fitted.cameras):
        loops.retrack()
        fitted = fit()
    for _ in range(_ROUNDS):
        if not loops.close():
            break
        fitted = fit()
    while _drop_worst_edge(graph, group, fitted):
        fitted = fit()
    doubts = _check_fit(fitted, photos, _edges_within(graph, group), model != "auto")
    _warn_of_open_loops(loops.left_open(), matcher.photos)
    return fitted, doubts


def _warn_of_open_loops(keys: Sequence[Key], photos: Sequence[Photo]) -> None:
    ends = (sorted((photos[a], photos[b]), key=lambda photo: photo.position) for a, b in keys)
    names = [f"{first.name} and {second.name}" for first, second in ends]
    if names:
        log.warning(
            "%s overlap in the panorama, but no match links them%s; things there may be missing "
            "or show twice",
            names[0],
            "".join(f", nor {pair}" for pair in names[1:_NAMED]) + ", ..." * (len(names) > _NAMED),
        )


def _check_fit(
    fitted: Fitted, photos: Sequence[Photo], edges: Sequence[Edge], forced: bool
) -> Doubts:
    """Return the doubts of the edges whose misfit will show, and refuse if one is hopeless."""
    shares = fitted.errors / [radius(photos[edge.second].size) for edge in edges]
    advice = "leave the model to be chosen" if forced else "turn the camera without moving it"

    def named(edge: Edge, complaint: str) -> tuple[Join, str]:
        a, b = sorted((photos[edge.first], photos[edge.second]), key=lambda photo: photo.position)
        return (a.position, b.position), f"{a.name} and {b.name} {complaint}"

    def apart(k: int) -> tuple[Join, str]:
        gap = f"stay {fitted.errors[k]:.0f} pixels apart under the {fitted.model} model"
        return named(edges[k], f"{gap}; {advice}")

    def unlike(edge: Edge) -> tuple[Join, str]:
        share = f"look alike in only {edge.agreement:.0%} of their overlap; check the join"
        return named(edge, f"{share}, since a repeated pattern or a moved camera can mislead it")

    if shares.max() > _HOPELESS and not forced:
        raise NoSolutionError(apart(int(shares.argmax()))[1])
    doubts, ranked = Doubts(), sorted(edges, key=lambda edge: edge.agreement)
    misfits = [apart(k) for k in np.argsort(-shares).tolist() if shares[k] > _STRAY_EDGE]
    if forced and misfits:  # a mesh may hide the tear, but not the wrong model
        log.warning("%s", misfits[0][1])
    else:
        doubts.add(misfits)
    doubts.add(unlike(edge) for edge in ranked if edge.agreement < _LITTLE_AGREEMENT)
    return doubts


def _edges_within(graph: Graph, group: Sequence[int]) -> list[Edge]:
    """Return a group's edges, with its photos numbered from zero."""
    place = {photo: position for position, photo in enumerate(group)}
    edges = (edge for edge in graph.edges.values() if edge.first in place)
    return [k._replace(first=place[k.first], second=place[k.second]) for k in edges]


def _drop_worst_edge(graph: Graph, group: Sequence[int], fitted: Fitted) -> bool:
    """Drop an edge that the others contradict, as repeated windows or tiles can make."""
    keys = [key for key in graph.edges if key[0] in group]
    worst = int(fitted.errors.argmax())
    size = radius(fitted.cameras[group.index(keys[worst][1])].size)
    if fitted.errors[worst] < max(_STRAY_EDGE * size, _STRAY_RATIO * np.median(fitted.errors)):
        return False
    others = {key: edge for key, edge in graph.edges.items() if key != keys[worst]}
    if list(group) not in replace(graph, edges=others).groups():
        return False
    graph.drop(keys[worst])
    return True

"""The report's pictures of single problems: restorations, L-curves and Picard plots."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from jaxconv.sweeps.batching import batches, grouped
from jaxconv.sweeps.report.curves import Curve
from jaxconv.sweeps.report.description import assumed, data_name, footnotes
from jaxconv.sweeps.report.drawing import MAX_PROBLEMS, Drawn, Painter, few, swept
from jaxconv.sweeps.report.gallery import Gallery
from jaxconv.sweeps.report.layout import PICTURE, SIGNAL, Page, log_axis
from jaxconv.sweeps.report.naming import joined, listing
from jaxconv.sweeps.report.settings import fits
from jaxconv.sweeps.report.typesetting import Cell
from jaxconv.sweeps.report.zoom import detailed_border
from jaxconv.sweeps.schema import zoom_box

_PICTURE, _SIGNAL = 1.4, 1.7  # The inches that a picture or a signal's panel should have.
_MOST_CASES, _MOST_LINES = 8, 4  # That are restored at one noise level: as pictures, as signals.
_ERROR_RANGE = 0.2  # Of the truth's range: where an error map's colours end.
_ERROR_COLOURS = "RdBu_r"


class Tile(NamedTuple):
    title: str
    image: np.ndarray
    score: str
    style: dict[str, Any]


def pictures(painter: Painter, gallery: Gallery) -> Iterator[Drawn]:
    problems = list(grouped(painter.shown(), lambda curve: curve.problem).values())
    for number, curves in enumerate(few(problems, MAX_PROBLEMS), 1):
        names = painter.names
        about = joined(names.scene(curves[0].problem), names.blur(curves[0].condition))
        is_signal = gallery.data(curves[0])["truth"].ndim == 1
        draws = [_problem, _restored_signals if is_signal else _restored_images]
        for draw in draws + [_diagnostics] * any(curve.series.is_spectral for curve in curves):
            name, title, caption, figure = draw(painter, gallery, curves)
            yield Drawn(f"{name}-{number}", f"{title} ({about})", caption, figure)


def _show(axes: Axes, plane: np.ndarray, limits: Any, colours: str = "gray") -> None:
    low, high = np.min(limits), np.max(limits)
    scaled = np.clip((plane - low) / ((high - low) or 1), 0, 1)
    axes.imshow(scaled, colours, vmin=0, vmax=1)
    axes.set_axis_off()


def _problem(painter: Painter, gallery: Gallery, curves: list[Curve]) -> Drawn:
    problem, psfs = curves[0].problem, gallery.scene(curves[0])
    scene, caption = psfs.pop("scene"), " ".join(problem.notes)
    titles = [[title] for title in (painter.names.scene(problem), *psfs)]
    page = Page(painter.width, titles, len(titles), SIGNAL if scene.ndim == 1 else PICTURE, 0.6)
    first, *others = page.panels
    if scene.ndim > 1:
        _show(first, scene, scene)
        for axes, psf in zip(others, psfs.values(), strict=True):
            _show(axes, psf, psf)
        return Drawn("problem", "The scene and its blur", caption, page.figure)
    first.plot(scene)
    if (margin := len(scene) - problem.shape[0]) and psfs:
        caption = f"Dotted lines mark the field of view. {caption}"
        for edge in (0, problem.shape[0] - 1):
            first.axvline(edge + margin // 2, color="k", linestyle=":")
    for axes, psf in zip(others, psfs.values(), strict=True):
        axes.plot(np.arange(len(psf)) - len(psf) // 2, psf, ".-")
    for axes in page.panels:
        axes.locator_params(nbins=3)
    return Drawn("problem", "The scene and its blur", caption, page.figure)


def _levels(curves: list[Curve], levels: int, cases: int) -> list[list[Curve]]:
    """A few noise levels, each with a few of its cases. A rule stands in only for no grid."""
    found = []
    for own in few(list(grouped(curves, lambda curve: curve.level).values()), levels):
        gridded = {curve.case for curve in own if curve.is_swept}
        found.append(few([c for c in own if c.is_swept or swept(c) not in gridded], cases))
    return found


def _tiles(painter: Painter, gallery: Gallery, curves: list[Curve]) -> list[Tile]:
    """The truth, the data and each restoration, at one noise level."""
    data = gallery.data(curves[0])
    tiles = [
        Tile("truth", data["truth"], "", {"color": "0.7"}),
        Tile(data_name(curves[0].problem), data["image"], f"{data['psnr']:.2f} dB", {"color": "k"}),
    ]
    for curve in curves:
        found, mark = gallery.restoration(curve), "" if curve.has_converged() else " ‡"
        name, score = painter.names.case(curve.case), f"{found['psnr']:.2f} dB{mark}"
        tiles.append(Tile(name, found["image"], score, painter.style(curve)))
    return tiles


def _zoom(painter: Painter, curve: Curve, truth: np.ndarray) -> list[slice]:
    given = painter.report.zoom
    return zoom_box(given) if given and fits(given, curve.problem) else detailed_border(truth)


def _restorations(painter: Painter, levels: list[list[Curve]], caption: str, page: Page) -> Drawn:
    curves = [curve for level in levels for curve in level]
    ways = {"tuned": "the parameter that was tuned on other scenes"}
    ways |= {"oracle": "the parameter of least error, found with the truth"}
    used = [text for way, text in ways.items() if any(c.chosen_by == way for c in curves)]
    sentences = [
        caption,
        "Each score is the PSNR for the first draw of the noise.",
        f"A method that was swept has {listing(used)}." * bool(used),
        assumed(painter.names),
        *footnotes(Cell("", mark="‡") for curve in curves if not curve.has_converged()),
    ]
    return Drawn("restorations", "Restorations", " ".join(filter(None, sentences)), page.figure)


def _restored_signals(painter: Painter, gallery: Gallery, curves: list[Curve]) -> Drawn:
    levels = _levels(curves, min(round(painter.width / _SIGNAL), 3), _MOST_LINES)
    columns = [_tiles(painter, gallery, level) for level in levels]
    kinds = ("observed", "restored", "restored, enlarged", "error")
    titles = [[kind] for kind in kinds for _ in levels]
    for title, level in zip(titles, levels, strict=False):
        title.insert(0, painter.names.level(level[0].level))
    legend = {tile.title: tile.style for tiles in columns for tile in tiles}
    aspect = 0.7 if levels[1:] else 0.4
    page = Page(painter.width, titles, len(levels), SIGNAL, aspect, legend)
    sharp = columns[0][0].image
    spare, (zoom,) = _ERROR_RANGE * (np.ptp(sharp) or 1), _zoom(painter, curves[0], sharp)
    for i, (truth, data, *restored) in enumerate(columns):
        observed, whole, enlarged, error = page.panels[i :: len(levels)]
        for axes, tiles in ((observed, [data]), (whole, restored)):
            for tile in (truth, *tiles):
                axes.plot(tile.image, lw=0.8, **tile.style)
            axes.set_ylim(sharp.min() - spare, sharp.max() + 2 * spare)
            for line, tile in enumerate(tiles):
                place = 0.02 + line % 2 * 0.5, 0.97 - line // 2 * 0.14
                style = {"color": tile.style["color"], "fontsize": 6, "va": "top"}
                axes.text(*place, tile.score, transform=axes.transAxes, **style)
        for tile in (truth, *restored):
            enlarged.plot(range(zoom.start, zoom.stop), tile.image[zoom], lw=0.8, **tile.style)
        for tile in restored:
            error.plot(tile.image - truth.image, lw=0.8, **tile.style)
        error.set_ylim(-2 * spare, 2 * spare)
    for axes in page.panels:
        axes.locator_params(nbins=3)
    caption = (
        f"The rows show the data, the restorations, their samples {zoom.start} to "
        f"{zoom.stop - 1}, and their errors."
    )
    return _restorations(painter, levels, caption, page)


def _restored_images(painter: Painter, gallery: Gallery, curves: list[Curve]) -> Drawn:
    levels, most = _levels(curves, 2, _MOST_CASES), max(3, round(painter.width / _PICTURE))
    rows: list[tuple[Sequence[Tile], np.ndarray]] = []
    for level in levels:
        truth, data, *others = _tiles(painter, gallery, level)
        data = data._replace(title=f"data {painter.names.level(level[0].level)}")
        rows += [(row, truth.image) for row in batches([truth, data, *others], most)]
    across, titles = max(3, *(len(row) for row, _ in rows)), list[list[str] | None]()
    for row, _ in rows:
        names = [tile.title.partition(" ")[::2] for tile in row]
        gaps, blank = [None] * (across - len(row)), [list[str]()] * len(row)
        titles += [[*name, tile.score] for name, tile in zip(names, row, strict=True)]
        titles += [*gaps, *blank, *gaps, *blank, *gaps]
    first = rows[0][1]
    (height, width), limits = first.shape[:2], (first.min(), first.max())
    reach, (down, along) = _ERROR_RANGE * (np.ptp(limits) or 1), _zoom(painter, curves[0], first)
    aspect = min(max(height / width, 0.4), 1.3)
    page = Page(
        painter.width, titles, across, PICTURE, aspect, bar=("error", _ERROR_COLOURS, reach)
    )
    panels = iter(page.panels)
    for row, sharp in rows:
        for tile in row:
            _show(axes := next(panels), tile.image, limits)
            if tile.image is sharp:
                sides = along.stop - along.start, down.stop - down.start
                corner = along.start - 0.5, down.start - 0.5
                axes.add_patch(Rectangle(corner, *sides, fill=False, color="C1", clip_on=False))
        for tile in row:
            _show(next(panels), tile.image[down, along], limits)
        for tile in row:
            error = np.atleast_3d(tile.image - sharp).mean(-1)
            _show(axes := next(panels), error, [-reach, reach], _ERROR_COLOURS)
            axes.set_visible(tile.image is not sharp)
    enlarging = curves[0].problem.enlarging
    caption = (
        f"Below each picture are the marked part (rows {down.start} to {down.stop - 1}, columns "
        f"{along.start} to {along.stop - 1}) and the error. All pictures run from "
        f"{limits[0]:.3g} to {limits[1]:.3g}."
    )
    return _restorations(
        painter, levels, caption + f" The data is {enlarging}." * bool(enlarging), page
    )


def _diagnostics(painter: Painter, gallery: Gallery, curves: list[Curve]) -> Drawn:
    case = next(curve.case for curve in curves if curve.series.is_spectral)
    curves = few([c for c in curves if c.case == case and c.series.is_spectral], 4)
    spectra = [gallery.spectrum(curve) for curve in curves]
    styles: list[dict[str, Any]] = [{"color": f"C{i}"} for i in range(len(curves))]
    legend = {"the operator's values": {"color": "k"}}
    legend |= {painter.names.level(c.level): style for c, style in zip(curves, styles, strict=True)}
    page = painter.plots([["L-curve"], ["Picard plot"]], legend)
    (left, right), ranks = page.panels, spectra[0]["ranks"]
    right.plot(ranks, spectra[0]["values"], color="k")
    for found, style in zip(spectra, styles, strict=True):
        left.plot(*found["l_curve"][:, :-1], **style)
        left.plot(*found["l_curve"][:, -1], "o", **style)
        right.plot(ranks, found["coefficients"], **style)
    heights = [spectra[0]["values"], *(found["coefficients"] for found in spectra)]
    traces = np.hstack([found["l_curve"] for found in spectra])
    for axes, x, y in ((left, *traces), (right, ranks, heights)):
        log_axis(axes, "x", x)
        log_axis(axes, "y", y)
    left.set(xlabel="residual norm", ylabel="penalty norm")
    right.set(xlabel="rank of the value", ylabel="|value| and |coefficient|")
    caption = (
        f"The method is {painter.names.case(case)}, and a dot marks its reported parameter. "
        "Noise dominates where the data's coefficients level off."
    )
    return Drawn("diagnostics", "The L-curve and the Picard plot", caption, page.figure)

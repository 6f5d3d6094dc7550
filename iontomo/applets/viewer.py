"""An ARTIQ applet that draws one picture of the live view, with Qt 5 or Qt 6.

Runs send this file to the dashboards as source code, so that a dashboard's computer needs no
iontomo. It must therefore import nothing that ARTIQ does not bring along.
"""

import ctypes
import ctypes.util
import html
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyqtgraph as pg
from artiq.applets.simple import SimpleApplet
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

_PREFIX = "iontomo.live."
_PICTURES = ("chi", "curves", "gate", "photons", "calibration")
_SCAN_PARTS = ("x", "y", "fit", "title")
_COLOURS = ("#2f6fb3", "#e07b12", "#2e8b57", "#b3261e")
_INK = "#222222"
#: In letters and lines: a dock as ARTIQ opens it, and one in which χ can be read.
_ARTIQS_SIZE, _READABLE = (40, 10), (90, 24)
_NOTHING = {"title": "Waiting for a run", "headline": "", "panels": []}


class Viewer(QtWidgets.QWidget):
    def __init__(self, args: Any, requests: Any) -> None:
        super().__init__()
        pg.setConfigOptions(background="w", foreground=_INK, antialias=True)
        self._key = _PREFIX + args.picture
        self._frame: list[Any] = []
        self._plots: list[Any] = []
        self._title, self._headline = _label(1.0, bold=False), _label(1.25, bold=True)
        self._canvas = pg.GraphicsLayoutWidget()
        self._canvas.ci.setContentsMargins(4, 0, 8, 2)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 4, 0, 0)
        layout.setSpacing(0)
        for widget in (self._title, self._headline, self._canvas):
            layout.addWidget(widget)
        self.setStyleSheet(f"Viewer, QLabel {{ background: white; color: {_INK} }}")
        self.setAttribute(QtCore.Qt.WidgetAttribute.WA_StyledBackground)
        self._show(_NOTHING)

    def data_changed(self, values: Mapping[str, Any], *_: Any) -> None:
        if self._key.endswith("calibration"):
            picture = _scan_picture(*(values.get(f"{self._key}.{part}") for part in _SCAN_PARTS))
        else:
            picture = values.get(self._key, _NOTHING)
        self._show(picture)

    def _show(self, picture: Mapping[str, Any]) -> None:
        self._title.setText(picture["title"])
        self._headline.setText(picture["headline"])
        self._headline.setVisible(bool(picture["headline"]))
        panels = picture["panels"]
        # The plots stay while their frames do, and with them the user's zoom.
        frame = [[panel.get(key) for key in ("title", "axes", "ticks")] for panel in panels]
        if frame != self._frame:
            self._canvas.clear()
            self._frame = frame
            self._plots = [self._new_plot(panel, index) for index, panel in enumerate(panels)]
        for plot, panel in zip(self._plots, panels, strict=True):
            plot.clear()
            if "matrix" in panel:
                _draw_matrix(plot, panel["matrix"])
            for series in panel.get("series", ()):
                _draw_series(plot, series)
            for mark in panel.get("marks", ()):
                pen = pg.mkPen(_COLOURS[1], width=2, style=QtCore.Qt.PenStyle.DashLine)
                plot.addItem(pg.InfiniteLine(mark, pen=pen))

    def _new_plot(self, panel: Mapping[str, Any], index: int) -> Any:
        plot = self._canvas.addPlot(*divmod(index, 2), title=html.escape(panel["title"]) or None)
        for side, text in zip(("bottom", "left"), panel.get("axes", ("", "")), strict=True):
            plot.getAxis(side).enableAutoSIPrefix(False)
            if text:
                plot.setLabel(side, html.escape(text))
        ticks = panel.get("ticks")
        if ticks:
            # Sixteen names of two letters fit side by side only with one letter above the other.
            _set_ticks(plot.getAxis("bottom"), ["\n".join(name) for name in ticks])
        if "matrix" in panel:
            _set_ticks(plot.getAxis("left"), panel["ticks"])
            plot.invertY()
            plot.setMouseEnabled(False, False)
            plot.hideButtons()
            plot.setDefaultPadding(0)
        else:
            plot.addLegend(offset=(-1, 1), colCount=2, verSpacing=-8)
        return plot


def _label(size: float, bold: bool) -> Any:
    label = QtWidgets.QLabel()
    label.setTextFormat(QtCore.Qt.TextFormat.PlainText)
    label.setAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)
    label.setWordWrap(True)
    font = QtGui.QFont(label.font())
    font.setPointSizeF(size * font.pointSizeF())
    font.setBold(bold)
    label.setFont(font)
    return label


def _set_ticks(axis: Any, names: list[str]) -> None:
    axis.setTicks([list(enumerate(names))])
    axis.setStyle(tickLength=0, hideOverlappingLabels=False)
    if len(names) > 4:
        font = QtGui.QFont()
        font.setPixelSize(10)
        axis.setTickFont(font)
        if axis.orientation == "bottom":
            axis.setHeight(30)


def _draw_matrix(plot: Any, matrix: np.ndarray) -> None:
    """Blue is positive and orange negative. The root brings out the small elements."""
    size = len(matrix)
    depth = np.sqrt(np.minimum(np.abs(matrix), 1))
    positive, negative = (pg.mkColor(colour).getRgb()[:3] for colour in _COLOURS[:2])
    full = np.where(matrix[..., None] < 0, negative, positive)
    image = pg.ImageItem((255 + depth[..., None] * (full - 255)).astype(np.uint8).swapaxes(0, 1))
    image.setLevels((0, 255))
    image.setRect(-0.5, -0.5, size, size)
    plot.addItem(image)
    if size > 4:
        return
    for (row, column), value in np.ndenumerate(matrix):
        colour = "w" if depth[row, column] > 0.8 else _INK
        text = pg.TextItem(f"{round(float(value), 3) + 0:.3f}", colour, anchor=(0.5, 0.5))
        text.setPos(column, row)
        plot.addItem(text, ignoreBounds=True)


def _draw_series(plot: Any, series: Mapping[str, Any]) -> None:
    x, y, label = series["x"], series["y"], series.get("label")
    colour = _COLOURS[series.get("colour", 0) % len(_COLOURS)]
    if series["style"] == "bars":
        bars = pg.BarGraphItem(x=x, height=y, width=series["width"], brush=colour, pen=colour)
        plot.addItem(bars)
    elif series["style"] == "line":
        plot.plot(x, y, pen=pg.mkPen(colour, width=2), connect="finite")
    else:
        if "error" in series:
            plot.addItem(pg.ErrorBarItem(x=x, y=y, height=2 * series["error"], pen=colour))
        style = {"symbol": "o", "symbolSize": 5, "symbolBrush": colour, "symbolPen": None}
        plot.plot(x, y, pen=None, name=label and html.escape(label), **style)


def _scan_picture(x: Any, y: Any, fit: Any, title: Any) -> Mapping[str, Any]:
    """A calibration scan arrives as four datasets, which disagree until the last one has."""
    if x is None:
        return _NOTHING
    x, label = _readable(np.asarray(x, float))
    series = []
    for style, rows in (("points", y), ("line", fit)):
        rows = np.array([] if rows is None else rows, float, ndmin=2)
        if x.size and rows.shape[1:] == x.shape:
            shift = style == "line" and len(rows) == 1
            series += [
                {"style": style, "x": x, "y": row, "colour": index + shift}
                for index, row in enumerate(rows)
            ]
    panel = {"title": "", "axes": [label, ""], "series": series}
    return {"title": str(title or ""), "headline": "", "panels": [panel]}


def _readable(x: np.ndarray) -> tuple[np.ndarray, str]:
    """Values in SI units as short numbers, and the label that says how they were shortened."""
    span = np.ptp(x) if x.size else 0.0
    if not 0 < span < np.inf:
        return x, "x"
    power = 3 * int(np.log10(span) // 3)
    offset = round(float(x.mean()), -power) if abs(x.mean()) > 10 * span else 0.0
    label = f"(x {-offset:+,.10g})" if offset else "x"
    return (x - offset) / 10.0**power, f"{label} / 1e{power}" if power else label.strip("()")


class _Applet(SimpleApplet):
    def args_init(self) -> None:
        self.argparser.add_argument("picture", choices=_PICTURES)
        super().args_init()
        self.dataset_prefixes = [_PREFIX + self.args.picture]

    def create_main_widget(self) -> None:
        super().create_main_widget()
        if self.embed is None:
            self.main_widget.resize(*_in_letters(*_READABLE))
            return
        with suppress(Exception):  # a small picture is better than none
            _enlarge_dock(int(self.main_widget.winId()))


def _in_letters(columns: int, lines: int) -> tuple[int, int]:
    metrics = QtGui.QFontMetrics(QtWidgets.QApplication.font())
    return columns * metrics.averageCharWidth(), lines * metrics.lineSpacing()


def _enlarge_dock(own: int) -> None:
    """ARTIQ opens every applet at one small size, and takes no request for another.

    So the window system is asked. A dock that the user has sized or docked is left alone.
    """
    find = {"xcb": _x11_top, "windows": _windows_top}[QtWidgets.QApplication.platformName()]
    top, pixels = find(own)
    dock = QtGui.QWindow.fromWinId(top)
    if abs(pixels / dock.devicePixelRatio() - _in_letters(*_ARTIQS_SIZE)[0]) <= 1:
        dock.resize(*_in_letters(*_READABLE))


def _windows_top(own: int) -> tuple[int, int]:
    """The top-level window around `own`, and its width in pixels."""
    user, edges = vars(ctypes)["windll"].user32, (ctypes.c_long * 4)()
    top = user.GetAncestor(own, 2)  # GA_ROOT
    user.GetClientRect(top, edges)
    return top, edges[2]


def _x11_top(own: int) -> tuple[int, int]:
    """As `_windows_top`. Only a top-level window has a class; a window manager's frame has none."""
    x11 = ctypes.CDLL(ctypes.util.find_library("X11"))
    x11.XOpenDisplay.restype = ctypes.c_void_p
    display = ctypes.c_void_p(x11.XOpenDisplay(None))
    window, unused, width = ctypes.c_ulong(own), (ctypes.c_void_p * 2)(), ctypes.c_uint()
    if not display:
        raise OSError("no display")
    try:
        while True:
            x11.XQueryTree(display, window, unused, ctypes.byref(window), unused, unused)
            if not window:
                raise OSError("no top-level window")
            if x11.XGetClassHint(display, window, unused):
                x11.XGetGeometry(display, window, *[unused] * 3, ctypes.byref(width), *[unused] * 3)
                return window.value, width.value
    finally:
        x11.XCloseDisplay(display)


def main() -> None:
    _Applet(Viewer, "Draws the live view of iontomo.", default_update_delay=0.1).run()


if __name__ == "__main__":
    main()

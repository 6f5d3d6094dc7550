"""Runs the real artiq_dashboard or artiq_browser, and works its widgets as a user would.

Usage: hands.py dashboard|browser [its arguments]. Each JSON line on standard input names a method
of `Hands` with its arguments, and is answered with one line.
"""

import asyncio
import importlib
import json
import sys
import traceback

import numpy as np

frontend = importlib.import_module(f"artiq.frontend.artiq_{sys.argv.pop(1)}")
QtCore, QtGui, QtWidgets = frontend.QtCore, frontend.QtGui, frontend.QtWidgets
Qt = QtCore.Qt
QTest = importlib.import_module(f"{QtCore.__name__.split('.')[0]}.QtTest").QTest


async def found(search):
    while not (value := search()):
        await asyncio.sleep(0.02)
    return value


def click(parent, text):
    (button,) = (b for b in parent.findChildren(QtWidgets.QPushButton) if b.text() == text)
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)


class Hands:
    def __init__(self, window):
        self.window = window

    def dock(self, title):
        docks = self.window.findChildren(QtWidgets.QDockWidget)
        return next((dock for dock in docks if dock.windowTitle() == title), None)

    @property
    def experiment(self):
        return self.window.centralWidget().subWindowList()[-1]

    async def open_from_explorer(self, start_of_title):
        explorer = self.dock("Explorer")
        model = await found(explorer.el.model)
        first, role = model.index(0, 0, QtCore.QModelIndex()), Qt.ItemDataRole.DisplayRole
        (index,) = model.match(first, role, start_of_title)
        explorer.el.setCurrentIndex(index)
        click(explorer, "Open")
        self.experiment.showMaximized()

    async def open_file(self, path):
        """The browser's Experiment > Open, but for the file dialogue."""
        area = self.window.experiments
        for name, description in (await area.examine(path)).items():
            arguments = area.initialize_submission_arguments(description["arginfo"])
            area.open_experiment(f"{name}@{path}", arguments)

    async def select_result(self, path):
        self.window.files.select(path)
        await found(lambda: self.window.experiments.dataset)

    async def type_argument(self, name, text):
        widgets = self.experiment.argeditor._arg_to_widgets[name]
        assert widgets["entry"].isVisible(), f"{name} is hidden in a group"
        widgets["entry"].selectAll()
        QTest.keyClicks(widgets["entry"], text)
        QTest.keyClick(widgets["entry"], Qt.Key.Key_Return)

    async def press(self, text):
        click(self.experiment, text)

    async def applets(self):
        """Whether each applet in the list is ticked."""
        return {i.text(0): i.checkState(0) == Qt.CheckState.Checked for i in self._applet_items()}

    async def tick_applets(self):
        for item in self._applet_items():
            item.setCheckState(0, Qt.CheckState.Checked)

    async def let_runs_enable_applets(self):
        self.dock("Applets").ccbp_global_enable.trigger()

    async def new_applet(self, name, command):
        self.dock("Applets").new(name=name, spec={"ty": "command", "command": command})

    async def place(self, title, x, y, width, height):
        """Without a window manager, every floating dock would open in the same corner."""
        dock = await found(lambda: self.dock(title))
        dock.setGeometry(x, y, width, height)
        dock.raise_()

    async def move(self, title, x, y):
        """Returns the width and the height that the dock has."""
        dock = await found(lambda: self.dock(title))
        dock.move(x, y)
        dock.raise_()
        return dock.width(), dock.height()

    async def colours(self, title):
        """How many pixels on the screen are clearly blue, and clearly orange, within a dock."""
        dock = self.dock(title)
        corner = dock.mapToGlobal(QtCore.QPoint(0, 0))
        picture = self._screen().copy(QtCore.QRect(corner, dock.size())).toImage()
        picture = picture.convertToFormat(QtGui.QImage.Format.Format_RGBA8888)
        pixels = np.frombuffer(picture.constBits().asstring(picture.sizeInBytes()), np.uint8)
        red, _, blue, _ = pixels.reshape(-1, 4).astype(int).T
        # The edges of text are coloured too, so only a run of four pixels counts.
        wide = np.lib.stride_tricks.sliding_window_view(blue - red, 4)
        return {"blue": int((wide > 80).all(1).sum()), "orange": int((wide < -80).all(1).sum())}

    async def log(self):
        """The (level, source, message) of each entry in the window's log."""
        model = self.dock("Log").model
        entries = [*model.entries, *model.pending_entries]
        return [(level, source, "\n".join(lines)) for level, source, _, lines in entries]

    async def dataset(self, key):
        value = self.window.experiments._ddb.get(key)
        return value["title"] if isinstance(value, dict) else value

    async def screenshot(self, path):
        self._screen().copy(self.window.geometry()).save(path)

    def _screen(self):
        return QtWidgets.QApplication.primaryScreen().grabWindow(0)

    def _applet_items(self):
        everything = Qt.MatchFlag.MatchContains | Qt.MatchFlag.MatchRecursive
        return [i for i in self.dock("Applets").table.findItems("", everything) if i.ty == "applet"]


async def serve(hands):
    requests = asyncio.StreamReader()
    loop = asyncio.get_running_loop()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(requests), sys.stdin)
    while line := await requests.readline():
        name, *arguments = json.loads(line)
        try:
            reply = {"value": await asyncio.wait_for(getattr(hands, name)(*arguments), 240)}
        except Exception:
            reply = {"error": traceback.format_exc()}
        print(json.dumps(reply), flush=True)
    hands.window.close()


def main(hands_class=Hands):
    def show(window):
        """The program's last step before it enters its event loop for good."""
        window.setGeometry(QtWidgets.QApplication.primaryScreen().geometry())
        QtWidgets.QMainWindow.show(window)
        window.serving = asyncio.get_event_loop().create_task(serve(hands_class(window)))

    (getattr(frontend, "Browser", None) or frontend.MainWindow).show = show
    frontend.main()


if __name__ == "__main__":
    main()

"""Local pages in headless Chromium, used with real input through its DevTools pipe."""

import io
import json
import os
import shutil
import subprocess
from base64 import b64decode
from contextlib import contextmanager

import pytest

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--disable-smooth-scrolling", "--remote-debugging-pipe"),
)
# Chromium reads the protocol from descriptor 3, and answers on 4. A hung one ends with the timeout.
_PIPED = ("sh", "-c", 'exec timeout 900 "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh")
_HELPERS = """const all = selector => [...document.querySelectorAll(selector)];
const frame = () => new Promise(requestAnimationFrame);"""
_SETTLED = """(async () => {
  while (document.readyState !== 'complete' || all('.viewer:not(.ready)').length) await frame();
  for (let was; was !== (was = scrollY); await frame()) await frame();
})()"""
_KEY_CODES = {"Tab": 9, "Escape": 27, "Home": 36, "ArrowUp": 38, "ArrowDown": 40}


class Browser:
    """One tab. Places are in the window's pixels."""

    def __init__(self, process):
        self._process, self._unread, self._count, self._session = process, b"", 0, {}
        self._loading = False
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **target, flatten=True)
        self.send("Page.enable")
        self.send("Emulation.setFocusEmulationEnabled", enabled=True)

    def send(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._receive()).get("id") != self._count:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            self._unread += (data := self._process.stdout.read1())
            assert data, "Chromium has ended"
        text, _, self._unread = self._unread.partition(b"\0")
        message = json.loads(text)
        if message.get("method") == "Page.frameStoppedLoading":
            self._loading = False
        return message

    def evaluate(self, code):
        """The value of JavaScript, in which ``all(selector)`` lists elements."""
        expression = f"{{ {_HELPERS} ({code}) }}"
        answer = self.send(
            "Runtime.evaluate", expression=expression, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    @contextmanager
    def leaving(self):
        """For what opens another page."""
        self._loading = True
        yield
        while self._loading:
            self._receive()
        self.settle()

    def settle(self):
        if not self._loading:
            self.evaluate(_SETTLED)

    def open(self, page, width=1100, *, touch=False, anchor=""):
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": touch}
        self.send("Emulation.setDeviceMetricsOverride", **size)
        self.send("Emulation.setTouchEmulationEnabled", enabled=touch)
        self._touch = touch
        with self.leaving():  # the query makes it load afresh
            self.send("Page.navigate", url=f"{page.as_uri()}?{self._count}{anchor}")

    def place(self, element, across=0.5, down=0.5):
        """Of a point in the element that this JavaScript gives, once it is in the window."""
        self.evaluate(f"{element}.scrollIntoViewIfNeeded()")
        self.settle()
        box = self.evaluate(f"{element}.getBoundingClientRect().toJSON()")
        return {"x": box["x"] + across * box["width"], "y": box["y"] + down * box["height"]}

    def _mouse(self, kind, place, **more):
        self.send("Input.dispatchMouseEvent", type=kind, **place, **more)

    def point(self, place):
        self._mouse("mouseMoved", place)
        self.settle()

    def drag(self, start, end):
        self._mouse("mouseMoved", start)
        self._mouse("mousePressed", start, button="left", clickCount=1)
        self._mouse("mouseMoved", end, button="left")
        self._mouse("mouseReleased", end, button="left", clickCount=1)
        self.settle()

    def press(self, place):
        """A click, or a tap with a fingertip in a window that was opened for touch."""
        if not self._touch:
            return self.drag(place, place)
        finger = place | {"radiusX": 10, "radiusY": 10}
        self.send("Input.dispatchTouchEvent", type="touchStart", touchPoints=[finger])
        self.send("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
        self.settle()

    def wheel(self, place, pixels, times=1):
        for _ in range(times):
            self._mouse("mouseWheel", place, deltaX=0, deltaY=pixels)
        self.settle()

    def key(self, name):
        for kind in ("keyDown", "keyUp"):
            code = _KEY_CODES[name]
            self.send("Input.dispatchKeyEvent", type=kind, key=name, windowsVirtualKeyCode=code)
        self.settle()

    def copied(self):
        """The selection, as it is after copying it and pasting it into a plain editor."""
        self.send("Input.dispatchKeyEvent", type="keyDown", commands=["copy"])
        self.evaluate("document.body.appendChild(document.createElement('textarea')).focus()")
        self.send("Input.dispatchKeyEvent", type="keyDown", commands=["paste"])
        return self.evaluate("document.activeElement.value")

    def printed(self):
        """The sheets of A4, as pypdf's pages."""
        pdf = self.send("Page.printToPDF", paperWidth=8.27, paperHeight=11.69)["data"]
        return pytest.importorskip("pypdf").PdfReader(io.BytesIO(b64decode(pdf))).pages


@contextmanager
def chromium(folder):
    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("apt-get install chromium")
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [*_PIPED, program, *_FLAGS, *as_root, f"--user-data-dir={folder / 'profile'}"]
    # Chromium ends when its pipe is closed.
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield Browser(process)


def summary(browser, probe="null"):
    """What the browser made of its page. ``probe`` is JavaScript to evaluate."""
    return browser.evaluate(f"""{{
      probe: {probe},
      text: document.body.innerText,
      tags: [...new Set(all('*').map(element => element.localName))],
      image_widths: all('img').map(image => image.naturalWidth),
      links: all('a').filter(link => link.checkVisibility()).map(link => link.getAttribute('href')),
      ids: all('[id]').map(element => element.id),
      overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    }}""")


def open_page(page, folder, width=1100, probe="null"):
    with chromium(folder) as browser:
        browser.open(page, width)
        return summary(browser, probe)

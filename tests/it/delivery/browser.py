"""Headless Chromium, driven as a person would drive it. ROWWATCH_SCREENSHOTS names a folder for pictures."""

import asyncio
import base64
import itertools
import json
import os
import subprocess
import threading
import time

import websockets

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --no-proxy-server --remote-debugging-port=0""".split()
FLAGS += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
FLAGS += ["--no-sandbox"] if os.geteuid() == 0 else []
# Without a screen, Chromium would say that there is no mouse.
FLAGS += ["--blink-settings=primaryHoverType=2,availableHoverTypes=2"]
numbers = itertools.count(1)


class Tab:
    def __init__(self, socket):
        self.socket, self.session = socket, {}

    async def call(self, method, **params):
        number = next(numbers)
        await self.socket.send(json.dumps({"id": number, "method": method, "params": params, **self.session}))
        async for message in self.socket:
            reply = json.loads(message)
            assert reply.get("method") != "Runtime.exceptionThrown", reply
            if reply.get("id") == number:
                return reply.get("result", {})

    async def open(self, url, token, prelude=""):
        target = await self.call("Target.createTarget", url="about:blank", newWindow=True)
        self.session = await self.call("Target.attachToTarget", flatten=True, **target)
        await self.call("Runtime.enable")
        await self.resize(1280)
        await self.call("Page.enable")
        await self.call("Page.addScriptToEvaluateOnNewDocument", source=prelude)
        await self.call("Page.navigate", url=url)
        await self.until("document.getElementById('login')?.hidden === false")
        await self.sign_in(token)
        await self.shows("#summary", "head")
        return self

    async def sign_in(self, token):
        await self.type("#token", token)
        await self.click("#login", "Open")

    async def resize(self, width):
        await self.call("Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=width < 500)

    async def value(self, expression):
        return (await self.call("Runtime.evaluate", expression=expression)).get("result", {}).get("value")

    async def until(self, expression):
        deadline = time.monotonic() + 50
        while time.monotonic() < deadline:
            if found := await self.value(expression):
                return found
            await asyncio.sleep(0.02)
        raise AssertionError(f"{expression} in {await self.text('body')}")

    async def text(self, selector):
        return await self.value(f"document.querySelector({selector!r}).innerText")

    async def shows(self, selector, text, is_so=True):
        await self.until(f"document.querySelector({selector!r}).innerText.includes({text!r}) === {json.dumps(is_so)}")

    async def rows(self, table, count):
        await self.until(f"document.querySelectorAll('{table} tbody tr').length === {count}")

    async def type(self, selector, text):
        await self.value(f"document.querySelector({selector!r}).value = {text!r}")

    async def column(self, table, label):
        return json.loads(await self.value(f"JSON.stringify([...document.querySelectorAll('{table} [data-label={label}]')].map((it) => it.innerText))"))

    async def aim(self, within, label, is_off=False):
        """Where a button is, once it has stopped moving and is on, or off."""
        return json.loads(await self.until(f"""(() => {{
            const it = [...document.querySelectorAll({within + ' button'!r})].find((it) => it.innerText.startsWith({label!r}));
            it?.scrollIntoView({{block: "nearest"}});
            const box = it?.getClientRects()[0];
            const isReady = box?.width && !it.disabled && !settleTimers.has(it) && it.matches(":is([aria-busy=true], .stale) .acts") === {json.dumps(is_off)};
            const [x, y] = [box?.x + box?.width / 2, box?.y + box?.height / 2];
            if (isReady && document.elementFromPoint(x, y) !== it) it.scrollIntoView({{block: "center"}});
            else if (isReady) return JSON.stringify([x, y]);
        }})()"""))

    async def point(self, x, y):
        await self.call("Input.dispatchMouseEvent", type="mouseMoved", x=x, y=y)

    async def press(self, x, y, count=1):
        for kind in ["mousePressed", "mouseReleased"]:
            await self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=count)

    async def click(self, within, label):
        await self.press(*await self.aim(within, label))
        await self.point(0, 0)

    async def picture(self, name):
        if pictures := os.environ.get("ROWWATCH_SCREENSHOTS"):
            is_page = not await self.value("document.querySelector('dialog[open]') !== null")
            shot = await self.call("Page.captureScreenshot", captureBeyondViewport=is_page)
            with open(f"{pictures}/{name}.png", "wb") as file:
                file.write(base64.b64decode(shot["data"]))


def run(folder, drive):
    """Calls `drive` with a function that makes a tab."""
    async def connected(address):
        async with websockets.connect(address, max_size=None) as socket:
            await drive(lambda: Tab(socket))

    command = ["chromium", *FLAGS, f"--user-data-dir={folder}/profile"]
    browser = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    try:
        address = next(line.split()[-1] for line in browser.stderr if line.startswith("DevTools listening"))
        threading.Thread(target=browser.stderr.read, daemon=True).start()
        asyncio.run(asyncio.wait_for(connected(address), 240))
    finally:
        browser.terminate()
        browser.wait()

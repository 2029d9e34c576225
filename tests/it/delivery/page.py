"""Drives the page in headless Chromium as an operator would. Usage: page.py URL TOKEN FOLDER MARKUP

It prints `ready` once it waits for the event `live`. ROWWATCH_SCREENSHOTS names a folder for pictures.
"""

import asyncio
import base64
import itertools
import json
import os
import subprocess
import sys

import websockets

url, token, folder, markup = sys.argv[1:]
FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --no-proxy-server --remote-debugging-port=0""".split()
FLAGS += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--user-data-dir={folder}/profile"]
FLAGS += ["--no-sandbox"] if os.geteuid() == 0 else []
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

    async def open(self):
        target = await self.call("Target.createTarget", url="about:blank", newWindow=True)
        self.session = await self.call("Target.attachToTarget", flatten=True, **target)
        await self.call("Runtime.enable")
        await self.resize(1280)
        await self.call("Page.navigate", url=url)
        await self.until("document.getElementById('login')?.hidden === false")
        await self.type("#token", token)
        await self.click("#login", "Open")
        await self.shows("#events", "order-1")
        return self

    async def resize(self, width):
        await self.call("Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=width < 500)

    async def value(self, expression):
        return (await self.call("Runtime.evaluate", expression=expression)).get("result", {}).get("value")

    async def until(self, expression):
        for _ in range(1500):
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

    async def click(self, within, label):
        """With the mouse, so that a button that is hidden or covered fails."""
        x, y = json.loads(await self.until(f"""(() => {{
            const it = [...document.querySelectorAll({within + ' button'!r})].find((it) => it.innerText === {label!r});
            it?.scrollIntoView({{block: "center"}});
            const box = it?.getBoundingClientRect();
            return box?.width && JSON.stringify([box.x + box.width / 2, box.y + box.height / 2]);
        }})()"""))
        for kind in ["mousePressed", "mouseReleased"]:
            await self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)

    async def picture(self, name):
        if pictures := os.environ.get("ROWWATCH_SCREENSHOTS"):
            is_page = not await self.value("document.querySelector('dialog[open]') !== null")
            shot = await self.call("Page.captureScreenshot", captureBeyondViewport=is_page)
            with open(f"{pictures}/{name}.png", "wb") as file:
                file.write(base64.b64decode(shot["data"]))


async def look(tab):
    await tab.shows("#location", "test.db")
    await tab.shows("#tracked", "secret")
    await tab.shows("#schedules", "0 3 * * *")
    await tab.shows("#streams", "no client")
    await tab.shows("#consumers", "stream:", False)
    await tab.shows("#events", "total: 40 → 18446744073709551617")
    print("ready", flush=True)
    await tab.shows("#events", "live")
    for table in ["#streams", "#queues", "#events"]:
        await tab.shows(table, markup)
    assert await tab.value("document.images.length") == 0 and "hush" not in await tab.text("body")

    await tab.picture("light")
    await tab.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": "dark"}])
    await tab.picture("dark")
    await tab.resize(375)
    await tab.picture("narrow")
    assert await tab.value("[...document.querySelectorAll('html, section')].every((it) => it.scrollWidth <= it.clientWidth)")
    await tab.resize(1280)


async def read_events(tab):
    await tab.type("#type", "orders.update")
    await tab.click("#filter", "Filter")
    await tab.rows("#events", 1)
    await tab.click("#events", (await tab.text("#events tbody td")).strip())
    await tab.shows("#detail table", "18446744073709551617")
    assert "note" not in await tab.text("#detail table") and "note" in await tab.text("#detail pre")
    await tab.picture("event")
    await tab.click("#detail", "Close")
    await tab.type("#key", "absent")
    await tab.click("#filter", "Filter")
    await tab.shows("#events", "None matches")


async def act_on_streams_and_queues(tab):
    row = "#streams tr:has([data-subject=s])"
    await tab.click(row, "s")
    await tab.shows("#detail", "503 Service Unavailable back soon")
    await tab.click("#detail", "Close")
    await tab.click(row, "Stop")
    await tab.shows(row, "stopped")
    await tab.click(row, "Reset")
    await tab.type("#answer", "999")
    await tab.picture("confirm")
    await tab.click("#confirm", "Reset")
    await tab.shows("#notice", "past the head")
    await tab.click(row, "Reset")
    await tab.type("#answer", "head")
    await tab.click("#confirm", "Reset")
    await tab.until(f"document.querySelector('{row} [data-label=Lag]').innerText === '0'")
    await tab.click(row, "Start")
    await tab.shows(row, "running")
    await tab.click("#queues", "Pause")
    await tab.shows("#queues", "paused")


async def act_on_trouble(tab):
    await tab.click("#letters", "6")
    await tab.shows("#detail", "Dead letter 6")
    await tab.click("#detail", "Close")
    await tab.click("#letters", "Delete")
    await tab.click("#confirm", "Cancel")
    await tab.click("#letters", "Replay")
    await tab.shows("#letters", "replaying")
    await tab.rows("#letters", 6)
    await tab.click("#letters", "Delete")
    await tab.click("#confirm", "Delete")
    await tab.rows("#letters", 5)
    await tab.click("#letters-section", "Replay all")
    await tab.shows("#letters tbody", "failed", False)
    await tab.click("#letters-section", "Delete all")
    await tab.click("#confirm", "Delete")
    await tab.shows("main", "Dead letters", False)

    await tab.click("#failed", "1")
    await tab.shows("#detail", "it broke")
    await tab.click("#detail", "Close")
    await tab.click("#failed", "Retry")
    await tab.rows("#failed", 3)
    await tab.click("#failed", "Delete")
    await tab.click("#confirm", "Delete")
    await tab.rows("#failed", 2)
    await tab.click("#failed-section", "Delete all")
    await tab.shows("#confirm", "all 2 failed jobs")
    await tab.click("#confirm", "Cancel")
    await tab.click("#failed-section", "Retry all")
    await tab.shows("#notice", "Retried: 2")


async def drive(address):
    async with websockets.connect(address, max_size=None) as socket:
        # A browser has six connections to a server for all of its tabs.
        for _ in range(7):
            tab = await Tab(socket).open()
        for part in [look, read_events, act_on_streams_and_queues, act_on_trouble]:
            await part(tab)


browser = subprocess.Popen(["chromium", *FLAGS], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
try:
    address = next(line.split()[-1] for line in browser.stderr if line.startswith("DevTools listening"))
    asyncio.run(asyncio.wait_for(drive(address), 240))
finally:
    browser.terminate()
    browser.wait()

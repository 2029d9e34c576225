"""Drives the page in headless Chromium, and prints its text once the event `live` shows.

ROWWATCH_SCREENSHOT names a file for a picture of it.
"""

import asyncio
import base64
import itertools
import json
import os
import subprocess
import sys

import websockets

url, token, folder = sys.argv[1:]
FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --no-proxy-server --remote-debugging-port=0""".split()
FLAGS += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--user-data-dir={folder}/profile"]
FLAGS += ["--no-sandbox"] if os.geteuid() == 0 else []


async def drive(address):
    async with websockets.connect(address, max_size=None) as socket:
        numbers, session = itertools.count(1), {}

        async def call(method, **params):
            number = next(numbers)
            await socket.send(json.dumps({"id": number, "method": method, "params": params, **session}))
            async for message in socket:
                reply = json.loads(message)
                assert reply.get("method") != "Runtime.exceptionThrown", reply
                if reply.get("id") == number:
                    return reply.get("result", {})

        async def value(expression):
            return (await call("Runtime.evaluate", expression=expression)).get("result", {}).get("value")

        async def until(expression):
            while not await value(expression):
                await asyncio.sleep(0.02)

        target = await call("Target.createTarget", url="about:blank")
        session = await call("Target.attachToTarget", flatten=True, **target)
        await call("Runtime.enable")
        await call("Emulation.setDeviceMetricsOverride", width=1280, height=720, deviceScaleFactor=1, mobile=False)
        await call("Page.navigate", url=url)
        await until("document.getElementById('login')?.hidden === false")
        await value(f"document.getElementById('token').value = '{token}'; document.querySelector('#login button').click()")
        await until("document.getElementById('events').innerText.includes('order-1')")
        print("ready", flush=True)
        await until("document.getElementById('events').innerText.includes('live')")
        assert await value("document.images.length") == 0
        if picture := os.environ.get("ROWWATCH_SCREENSHOT"):
            with open(picture, "wb") as file:
                file.write(base64.b64decode((await call("Page.captureScreenshot"))["data"]))
        print(json.dumps(await value("document.body.innerText")), flush=True)


browser = subprocess.Popen(["chromium", *FLAGS], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
try:
    address = next(line.split()[-1] for line in browser.stderr if line.startswith("DevTools listening"))
    asyncio.run(asyncio.wait_for(drive(address), 55))
finally:
    browser.terminate()
    browser.wait()

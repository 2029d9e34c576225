"""Goes through the whole page as an operator would. Usage: page.py URL TOKEN FOLDER MARKUP

It prints `ready` once it waits for the event `live`.
"""

import sys

import browser

url, token, folder, markup = sys.argv[1:]


async def look(tab):
    await tab.shows("#location", "test")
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
    await tab.shows("#letters", "to be replayed")
    await tab.rows("#letters", 6)
    await tab.click("#letters", "Delete")
    await tab.click("#confirm", "Delete")
    await tab.rows("#letters", 5)
    await tab.click("#letters-section", "Replay all")
    await tab.click("#confirm", "Replay")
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
    await tab.shows("#confirm", "Delete 2 failed jobs?")
    await tab.click("#confirm", "Cancel")
    await tab.click("#failed-section", "Retry all")
    await tab.click("#confirm", "Retry")
    await tab.shows("#notice", "Retried 2 failed jobs.")


async def drive(new_tab):
    tab = await new_tab().open(url, token)
    for part in [look, read_events, act_on_streams_and_queues, act_on_trouble]:
        await part(tab)
    # A browser has six connections to a server for all of its tabs.
    for _ in range(6):
        await new_tab().open(url, token)


browser.run(folder, drive)

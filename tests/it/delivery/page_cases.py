"""The page while things go wrong around it. Usage: page_cases.py CASE ROWWATCH DB FOLDER

Each case fills the empty store, runs `rowwatch serve` on it, and plays the webhook's receiver.
"""

import http.server
import json
import os
import signal
import subprocess
import sys
import threading
import time
import urllib.request

import browser

case, program, db, folder = sys.argv[1:]
TOKEN = "0123456789abcdef"
THEN = "2026-01-31T09:00:00.000000Z"
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Receiver(http.server.BaseHTTPRequestHandler):
    """It hangs while `answer` is None."""

    answer = (400, "no such sku")
    seqs = []

    def do_POST(self):
        batch = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        Receiver.seqs += [int(it["sequenceId"]) for it in batch["events"]]
        status, body = Receiver.answer or threading.Event().wait()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


def rowwatch(words, *arguments, input=None):
    subprocess.run([program, *words.split(), db, *arguments], input=input, text=True, check=True, stdout=subprocess.DEVNULL)


def append(count):
    rowwatch("append", "a", input="1\n" * count)


def load_failed_jobs(jobs):
    common = dict(record="job", name="send", state="failed", priority=0, claims=1, failures=1, has_steps=0, options={}, payload=1)
    common |= dict(created_at=THEN, due_at=THEN, finished_at=THEN, queue="mail", error="it broke")
    header = dict(record="header", format=2, pruned=0, head=0, last_job_id=len(jobs))
    lines = [header, *(common | dict(id=index + 1) | it for index, it in enumerate(jobs)), dict(record="end", records=len(jobs))]
    rowwatch("load", "-", input="\n".join(map(json.dumps, lines)))


def fail_jobs(queue):
    rowwatch("jobs work", queue, "--until-empty", "--", "sh", "-c", "echo mailbox is full >&2; exit 65")


def api(path, method="GET", body=None):
    data = None if body is None else json.dumps(body).encode()
    return json.load(direct.open(urllib.request.Request(f"{url}api/{path}", data, {"Authorization": f"Bearer {TOKEN}"}, method=method)))


def eventually(is_so):
    deadline = time.monotonic() + 60
    while not is_so():
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.02)


def add_stream(timeout_ms=30_000, **settings):
    destination = dict(type="webhook", url=f"http://127.0.0.1:{receiver.server_port}/", timeout_ms=timeout_ms)
    api("streams/s", "PUT", dict(destination=destination, batch_timeout_ms=0, backoff_ms=3_600_000, max_backoff_ms=3_600_000) | settings)


def add_letters(count):
    total = api("status")["dead_letters"] + count
    add_stream(on_failure="skip", retry_timeout_ms=0)
    append(count)
    eventually(lambda: api("status")["dead_letters"] == total)


def ids(path):
    return [it["id"] for it in api(path)]


async def clicks(open_page):
    load_failed_jobs([{}] * 6)
    add_letters(4)
    tab = await open_page()
    Receiver.answer, Receiver.seqs = (200, ""), []
    for table, label, left in [("#letters", "Replay", 3), ("#failed", "Retry", 5)]:
        place = await tab.aim(table, label)
        await tab.press(*place)
        await tab.rows(table, left)
        await tab.aim(table, label)
        await tab.press(*place, count=2)
        await tab.point(0, 0)
        assert "not work" not in await tab.text("#notice")
    # The second half of a double click does not answer the question that the first has opened.
    await tab.click("#failed", "Delete")
    await tab.press(*await tab.aim("#confirm", "Delete"), count=2)
    await tab.click("#confirm", "Cancel")

    # A row leaves just before the click, and another takes its place.
    place = await tab.aim("#failed", "Retry")
    await tab.value("window.realTimeout = setTimeout; setTimeout = (work, ms) => realTimeout(work, ms === SETTLE_MS ? 1e9 : ms)")
    api("jobs/5", "DELETE")
    await tab.rows("#failed", 4)
    await tab.press(*place)
    await tab.shows("#notice", "the page changed just as you clicked")
    assert (Receiver.seqs, ids("dead-letters"), ids("jobs?status=failed")) == ([4], [3, 2, 1], [1, 2, 3, 4])

    # New rows do not push away the one under the pointer.
    await tab.point(*await tab.aim("#letters", "3"))
    await tab.shows("#letters-count", "newer rows wait")
    Receiver.answer = (400, "")
    add_letters(2)
    await tab.shows("#letters-count", "5 dead letters")
    assert await tab.column("#letters", "Id") == ["3", "2", "1"]
    await tab.point(0, 0)
    await tab.rows("#letters", 5)


async def reach(open_page):
    error = "the command ended with exit status: 65: address {} is unknown"
    jobs = [dict(queue=["mail", "pay"][n % 2], error=error.format(n + 1), payload="x" * 20_000 * (n < 400)) for n in range(1180)]
    jobs[6]["payload"] = {"to": "100%_Red"}
    load_failed_jobs(jobs)
    rowwatch("append", "big", input=(json.dumps("x" * 1_500_000) + "\n") * 5)
    append(25)
    tab = await open_page()
    await tab.shows("#failed-count", "1,180 failed jobs")
    assert (await tab.column("#failed", "Error"))[0] == "address 1180 is unknown (exit status: 65)"
    await tab.picture("failed-jobs")
    for table, label, total in [("failed", "Id", 1180), ("events", "Seq", 30)]:
        seen = await tab.column(f"#{table}", label)
        while not await tab.value(f"document.getElementById('{table}-older').disabled"):
            await tab.click(f"#{table}-pager", "Older")
            await tab.until(f"document.querySelector('#{table} tbody td').innerText === '{int(seen[-1]) - 1}'")
            seen += await tab.column(f"#{table}", label)
        assert seen == [str(it) for it in range(total, 0, -1)], seen
    await tab.click("#failed-pager", "Newer")
    await tab.shows("#failed", "address 40 ")
    await tab.click("#failed-pager", "Newest")
    await tab.shows("#failed", "address 1180 ")

    for source, id, text, count, first in [("mail", "", "", 590, "1179"), ("", "399", "", 1, "399"), ("", "", "%_red", 1, "7"), ("pay", "", "ADDRESS 11", 46, "1180")]:
        for field, value in dict(source=source, id=id, text=text).items():
            await tab.type(f"#failed-{field}", value)
        await tab.click("#failed-filter", "Filter")
        await tab.until(f"document.querySelector('#failed tbody td')?.innerText === '{first}'")
        await tab.shows("#failed-count", f"{count} of 1,180")
    await tab.click("#failed-filter", "Delete matching")
    await tab.shows("#confirm", "Delete 46 failed jobs with the text")
    await tab.click("#confirm", "Delete")
    await tab.shows("#failed", "None matches")
    assert [it["failed"] for it in api("status")["queues"]] == [590, 544]


async def confirmed(open_page):
    load_failed_jobs([dict(queue="pay")] + [{}] * 519)
    api("jobs/1/retry", "POST")
    add_letters(15)
    Receiver.answer = (200, "")
    api("dead-letters/1/replay", "POST")
    eventually(lambda: api("status")["dead_letters"] == 14)
    Receiver.answer = (503, "")
    tab = await open_page()
    await tab.click("#letters-section", "Delete all")
    await tab.shows("#confirm", "Delete 14 dead letters?")
    add_letters(40)
    await tab.click("#confirm", "Delete")
    await tab.shows("#notice", "Deleted 14 dead letters.")
    assert ids("dead-letters") == list(range(55, 15, -1)) and api("dead-letters/1")["status"] == "resolved"

    # An older job fails while the question is open, and one of those asked about fails anew.
    api("jobs/2/retry", "POST")
    fail_jobs("mail")
    await tab.click("#failed-section", "Retry all")
    await tab.shows("#confirm", "519 of mail")
    await tab.picture("retry-all")
    api("jobs/3/retry", "POST")
    fail_jobs("mail")
    fail_jobs("pay")
    await tab.click("#confirm", "Retry")
    await tab.shows("#notice", "Retried 518 failed jobs. Left alone 1,")
    assert ids("jobs?status=failed") == [1, 3]

    api("streams/s/stop", "POST")
    append(1)
    await tab.shows("#summary", "head 56")
    await tab.click("#streams", "Reset")
    await tab.shows("#confirm", "the head is 56")
    append(3)
    await tab.type("#answer", "head")
    await tab.click("#confirm", "Reset")
    await tab.shows("#notice", "Reset s.")
    assert api("streams/s")["checkpoint"] == 56


async def outage(open_page):
    load_failed_jobs([{}] * 2)
    add_stream()
    tab = await open_page()
    await tab.click("#failed", "Delete")
    place = await tab.aim("#confirm", "Delete")
    server.send_signal(signal.SIGSTOP)
    await tab.press(*place)
    await tab.shows("#outage", "The server is not answering. What you see is from")
    await tab.shows("#notice", "may still take effect")
    assert await tab.text("#health") == "unreachable" and await tab.value("getComputedStyle(document.querySelector('main')).filter") == "grayscale(1)"
    await tab.picture("outage")
    server.send_signal(signal.SIGCONT)
    await tab.shows("#notice", "Deleted failed job 2.")
    await tab.shows("#outage", "server", False)

    await tab.click("#failed", "Delete")
    server.kill()
    server.wait()
    await tab.click("#confirm", "Delete")
    await tab.shows("#notice", "It is not known whether that took effect")
    await tab.shows("#outage", "cannot be reached")
    await tab.press(*await tab.aim("#streams", "Stop", is_off=True))
    await tab.shows("#notice", "Nothing was done")


async def long_values(open_page):
    load_failed_jobs([dict(payload="x" * 150_000 + "the end", queue="q" * 900 + "last")])
    blob = "ab" * 60_000
    rowwatch("append", "t.update", input=json.dumps(dict(old=dict(b={"$blob": blob + "01"}), new=dict(b={"$blob": blob + "02"}))))
    rowwatch("append", "numbers", r'[18446744073709551617, 1.10, -0, 1e400, "9007199254740993 \" 1.10"]')
    tab = await open_page("delete JSON.rawJSON; { const parse = JSON.parse; JSON.parse = (text) => parse(text); }")
    await tab.shows("#events", r'[18446744073709551617,1.10,-0,1e400,"9007199254740993 \" 1.10"]')
    await tab.shows("#events", 'ab01"} → …')
    await tab.click("#events", "1")
    assert [await tab.text(f"#detail .{it} mark") for it in ["old", "new"]] == ["1", "2"]
    await tab.picture("difference")
    await tab.click("#detail .new", "Show all")
    assert await tab.text("#detail .new") == '{"$blob":"' + blob + '02"}'
    await tab.click("#detail", "Close")
    await tab.click("#failed", "1")
    await tab.click("#detail", "Show all")
    await tab.shows("#detail", "xthe end")
    await tab.click("#detail", "Close")
    await tab.click("#queues", "Show all")
    await tab.shows("#detail", "qlast")


async def last_failure(open_page):
    Receiver.answer = None
    add_stream(timeout_ms=1500)
    append(1)
    tab = await open_page()
    await tab.shows("#streams", "the webhook did not answer within its timeout of 1.5s")
    assert await tab.value("/^\\d{4}-\\d\\d-\\d\\d \\d\\d:/.test(document.querySelector('#streams time').innerText)")
    Receiver.answer = (200, "")
    await tab.click("#streams", "Try now")
    await tab.until("document.querySelector('#streams .faint') && !document.querySelector('#streams .bad')")
    await tab.shows("#streams time", "past")

    Receiver.answer = (500, "oops")
    append(1)
    await tab.shows("#streams", "500 Internal Server Error oops")
    await tab.click("#filter", "Pause")
    await tab.rows("#events", 2)
    rowwatch("prune", "--keep", "0", "--force")
    await tab.shows("#streams", "were pruned")
    assert "500" not in await tab.text("#streams [data-label='Last failure']")
    await tab.shows("#problems", "rebuild what it feeds, and reset it")
    await tab.rows("#events", 0)
    await tab.picture("pruned")


async def replays(open_page):
    add_letters(2)
    tab = await open_page()
    await tab.shows("#letters", "no such sku")
    Receiver.answer = (422, "still no sku")
    await tab.click("#letters", "Replay")
    await tab.shows("#notice", "The dead letter 2 failed again")
    await tab.shows("#notice", "still no sku")
    assert await tab.column("#letters", "Status") == ["failed again", "failed"]
    await tab.picture("replay")
    await tab.click("#letters", "2")
    await tab.shows("#detail", "422 Unprocessable Entity still no sku")
    await tab.click("#detail", "Close")
    await tab.click("#streams", "Stop")
    await tab.shows("#streams", "stopped")
    await tab.click("#letters", "Replay")
    await tab.shows("#letters", "waits: stream stopped")

    Receiver.answer = (410, "")
    await tab.click("#streams", "Start")
    await tab.shows("#streams", "stopped, failing")
    await tab.shows("#problems", "stream:s")


async def names_and_tokens(open_page):
    load_failed_jobs([dict(queue=it) for it in ["-", "..", "a/b?c&d=+ é"]])
    tab = await open_page()
    for paused in range(1, 4):
        await tab.click("#queues", "Pause")
        await tab.until(f"document.querySelectorAll('#queues [data-state=paused]').length === {paused}")
    assert all(it["is_paused"] for it in api("status")["queues"])
    await tab.click("header", "Sign out")
    await tab.until("document.getElementById('health')?.innerText === 'needs a token'")
    assert await tab.value("sessionStorage.length") == 0 and ".." not in await tab.value("document.querySelector('main').textContent")
    for text in ["The token is wrong.", "That was try 2."]:
        await tab.sign_in("wrong")
        await tab.shows("#refusal", text)
    await tab.picture("wrong-token")
    await tab.sign_in(TOKEN)
    await tab.shows("#queues", "paused")


async def event_source(open_page):
    """The journal goes back while a browser is away, and has reached the same number again at its return."""
    append(1)
    rowwatch("backup", f"{folder}/copy.db")
    tab = await open_page()
    await tab.value(f"seen = []; source = new EventSource('events?after=0&access_token={TOKEN}'); source.onmessage = (it) => seen.push(it.lastEventId)")
    append(2)
    await tab.until("seen.join() === '1,2,3'")
    restart(db)
    append(1)
    await tab.until("seen.join() === '1,2,3,4'")
    subprocess.run([program, "append", f"{folder}/copy.db", "b"], input="1\n" * 4, text=True, check=True, stdout=subprocess.DEVNULL)
    restart(f"{folder}/copy.db")
    await tab.until("source.readyState === EventSource.CLOSED || seen.length > 4")
    assert await tab.value("seen.join()") == "1,2,3,4"


def serve(place, address):
    command = [program, "serve", place, "--listen", address, "--allow-private"]
    started = subprocess.Popen(command, env=os.environ | {"ROWWATCH_TOKEN": TOKEN, "RUST_LOG": "off"}, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    line = next(it for it in started.stdout if "http://" in it)
    return started, "http://" + line.split("http://")[1].split()[0].split("/")[0] + "/"


def restart(place):
    global server
    server.kill()
    server.wait()
    server, _ = serve(place, url.split("/")[2])


receiver = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Receiver)
threading.Thread(target=receiver.serve_forever, daemon=True).start()
load_failed_jobs([])
server, url = serve(db, "127.0.0.1:0")
try:
    browser.run(folder, lambda new_tab: globals()[case](lambda prelude="": new_tab().open(url, TOKEN, prelude)))
finally:
    server.kill()
    server.wait()

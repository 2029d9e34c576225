// Reads the API, and draws the sections.

const REFRESH_MS = 1500;
/** Events can be large, so they are read again only at a sign of change, or after this long. */
const EVENTS_KEPT_MS = 10_000;

const letters = new FailureList({
  id: "letters", route: "dead-letters", noun: "dead letter", source: "Consumer", name: "Event",
  verb: "Replay", done: "Asked to replay", caution: "They go to their consumers again, oldest first.", show: showLetter,
});
const failedJobs = new FailureList({
  id: "failed", route: "jobs", noun: "failed job", source: "Queue", name: "Name",
  verb: "Retry", done: "Retried", caution: "A job's failed children are retried with it.", show: showJob,
});
const eventPager = new Pager("events");

/** @type {{status: any, streams: any[], events: any[]}} What was read last. A click looks its row up here, since its button may be older. */
let shown = { status: null, streams: [], events: [] };
/** @type {?number} */
let shownAt = null;
/** @type {{key: string, at: number, list: {value: any[], isCut: boolean}} | null} */
let lastEvents = null;
/** @type {{type?: string, key?: string}} */
let eventFilter = {};
/** @type {?number} The head when the list of events was paused. */
let pausedAt = null;
let latestRefresh = 0;
let wrongTokens = 0;

/** @type {(name: string) => Promise<void>} */
async function reset(name) {
  const { checkpoint, highest_detected: head } = shown.streams.find((it) => it.name === name);
  const question = `Reset ${name}? Its checkpoint is ${checkpoint}, and the head is ${head}. A higher number, or head, passes over events that it has not delivered. A lower one, or beginning, delivers events again.`;
  const answer = await ask(question, "Reset", checkpoint < shown.status.pruned ? "beginning" : String(checkpoint));
  // The head may have moved on while the question was open.
  const after = answer === "head" ? head : answer === "beginning" ? answer : Number(answer);
  if (answer !== null) await post(`Reset ${name}.`, routeOf("streams", name, "reset"), { after });
}

/** @type {(list: "streams" | "events", field: string, show: (row: any) => void) => (row: any) => Node} */
const opener = (list, field, show) => (row) =>
  button(String(row[field]), row[field], () => show(shown[list].find((it) => it[field] === row[field]) ?? row), "link");

/** @type {(seconds: ?number) => ?string} */
function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([it]) => seconds >= 2 * it) ?? [1, "s"];
  return seconds == null ? null : `${Math.floor(seconds / size)} ${unit}`;
}

/**
 * A failure with its time. It is red only while it lasts.
 * @type {(text: ?string, time: ?string, isCurrent: boolean) => Content}
 */
function lastFailure(text, time, isCurrent) {
  if (!text) return null;
  const when = [clock(time), !isCurrent && "past"].filter(Boolean).join(", ");
  return [...(when ? [element("time", when)] : []), element("span", clipped("Last failure", text), isCurrent ? "bad" : "faint")];
}

/** @type {(state: string) => void} */
function drawHealth(state) {
  byId("health").textContent = byId("health").dataset.state = state;
}

/** @type {(status: any) => void} */
function drawStatus(status) {
  drawHealth(status.problems.length > 0 ? "unhealthy" : "healthy");
  byId("location").textContent = status.location;
  document.title = `${status.location.split("/").pop()} · rowwatch`;
  byId("summary").textContent = `head ${status.head.toLocaleString("en")} · ${(status.size_bytes / 1e6).toFixed(1)} MB`;
  patch(byId("problems"), status.problems.map(({ message }) => element("li", `${message[0].toUpperCase()}${message.slice(1)}.`)));
  const streamCursors = new Set(shown.streams.map((it) => `stream:${it.name}`));
  const failure = (it) => it.is_pruned
    ? lastFailure("events that it had not read were pruned: reset it", null, true)
    : lastFailure(it.error, it.error_at, it.attempts > 0);
  drawTable("consumers", status.cursors.filter((it) => !streamCursors.has(it.name)), "None.", [
    ["Name", (it) => it.name, "name"],
    ["State", (it) => (it.is_pruned ? "pruned" : it.is_blocked ? "blocked" : it.attempts ? "retrying" : "ok"), "state"],
    ["Position", (it) => it.position, "number"],
    ["Lag", (it) => it.lag, "number"],
    ["Last failure", failure, "error"],
  ]);
  drawTable("tracked", status.tracked, "None. Add some with rowwatch track.", [
    ["Name", (it) => it.name, "name"],
    ["Updates have", (it) => (it.changes_only ? "changed columns" : "whole rows")],
    ["Left out", (it) => it.excluded.join(", ") || null, "wrap"],
  ]);
  const pauseButton = ({ name, is_paused: isPaused }) => {
    const [label, done] = isPaused ? ["Resume", "Resumed"] : ["Pause", "Paused"];
    return actionButton(label, name, () => post(`${done} ${name}.`, routeOf("queues", name, label.toLowerCase())));
  };
  drawTable("queues", status.queues, "None.", [
    ["Name", (it) => it.name, "name"],
    ["State", (it) => (it.is_paused ? "paused" : "open"), "state"],
    ...["Pending", "Running", "Sleeping", "Completed", "Failed"].map((name) => [name, (it) => it[name.toLowerCase()], "number"]),
    ["Oldest wait", (it) => span(it.oldest_wait_seconds), "number"],
    ["", pauseButton, "actions"],
  ]);
}

/** @type {(stream: any) => string} */
function streamState({ status, warning, attempts }) {
  return status === "stopped" && attempts > 0 ? "stopped, failing" : (warning?.replace("_", " ") ?? status);
}

/** @type {(streams: any[]) => void} */
function drawStreams(streams) {
  const actions = ({ name, status }) => {
    const verb = (label, done, route) => actionButton(label, name, () => post(`${done} ${name}.`, routeOf("streams", name, route)));
    return [
      ...(["retrying", "blocked"].includes(status) ? [verb("Try now", "Asked for another try of", "start")] : []),
      status === "stopped" ? verb("Start", "Started", "start") : verb("Stop", "Stopped", "stop"),
      actionButton("Reset", name, () => reset(name), "danger"),
    ];
  };
  const isFailing = (it) => it.attempts > 0 || !it.error_at || it.warning === "setting_aside";
  drawTable("streams", streams, "None. Add one with rowwatch streams add.", [
    ["Name", opener("streams", "name", showStream), "name"],
    ["Status", streamState, "state"],
    ["Destination", ({ config: { destination: it } }) => it && (it.url ?? `${it.type} ${it.mode ?? it.name}`), "wrap"],
    ["Lag", (it) => Math.max(0, it.highest_detected - it.checkpoint), "number"],
    ["Last success", (it) => clock(it.success_at)],
    ["Last failure", (it) => lastFailure(it.error_answer ?? it.error, it.error_at, isFailing(it)), "error"],
    ["", actions, "actions"],
  ]);
}

/** @type {(letter: FailureRow) => string} A stream replays only while it is running. */
function replayState({ source }) {
  const status = shown.streams.find((it) => `stream:${it.name}` === source)?.status ?? "running";
  return status === "running" ? "to be replayed" : `waits: stream ${status}`;
}

/** @type {(status: any) => number} */
const countFailedJobs = (status) => status.queues.reduce((sum, it) => sum + it.failed, 0);

/** @type {(schedules: any[]) => void} */
function drawSchedules(schedules) {
  drawTable("schedules", schedules, "None.", [
    ["Name", (it) => it.name, "name"],
    ["Queue", (it) => it.queue, "wrap"],
    ["Timing", (it) => it.timing, "wrap"],
    ["Next", (it) => clock(it.next_at) ?? "ended"],
    ["Fired", (it) => it.fired, "number"],
  ]);
}

/** @type {(status: any) => Promise<{value: any[], isCut: boolean}>} */
async function readEvents({ head, pruned }) {
  const before = eventPager.before ?? (pausedAt === null ? null : pausedAt + 1);
  const path = `events?${query({ ...eventFilter, before, limit: PAGE + 1 })}`;
  const key = `${path} ${pruned} ${before ?? head}`;
  if (lastEvents?.key === key && Date.now() - lastEvents.at < EVENTS_KEPT_MS) return lastEvents.list;
  const list = await request(path);
  lastEvents = { key, at: Date.now(), list };
  return list;
}

/** @type {(hasOlder: boolean) => void} */
function drawEvents(hasOlder) {
  drawTable("events", shown.events, query(eventFilter) ? "None matches." : "None.", [
    ["Seq", opener("events", "seq", showEvent), "name"],
    ["Time", (it) => clock(it.time)],
    ["Type", (it) => it.type, "wrap"],
    ["Key", (it) => it.key, "wrap"],
    ["Payload", summary, "code"],
  ]);
  eventPager.draw(shown.events.map((it) => it.seq), hasOlder, "");
  const types = new Set([...[...byId("types").options].map((it) => it.value), ...shown.events.map((it) => it.type)]);
  patch(byId("types"), [...types].slice(-100).map((it) => Object.assign(element("option"), { value: it })));
}

/** @type {(cause: ?string) => void} Greys out what is shown while it cannot be read anew. */
function drawOutage(cause) {
  const age = shownAt === null ? "" : ` What you see is from ${clock(shownAt)}, and its buttons are off.`;
  byId("outage").textContent = cause === null ? "" : cause + age;
  document.querySelector("main").classList.toggle("stale", cause !== null);
  if (cause !== null) drawHealth("unreachable");
}

/** @type {(refusal: ?string) => void} Shows the form for the token in place of the data. */
function drawLogin(refusal) {
  byId("refusal").textContent = refusal;
  byId("login").hidden = refusal === null;
  byId("sign-out").hidden = refusal !== null || !token;
  document.querySelector("main").hidden = refusal !== null;
}

/** @type {(error: Error) => void} */
function drawFailure(error) {
  if (error.status !== 401 && error.status !== 403) {
    return drawOutage(error instanceof Refusal ? `The server cannot answer: ${error.message}.` : "The server cannot be reached.");
  }
  drawOutage(null);
  drawHealth(token ? "refused" : "needs a token");
  const count = wrongTokens > 1 ? ` That was try ${wrongTokens}.` : "";
  drawLogin(error.status === 403 ? `Refused: ${error.message}.${count}` : token ? `The token is wrong.${count}` : "");
}

/** @type {() => Promise<void>} */
async function refresh() {
  const turn = ++latestRefresh;
  const askedAt = Date.now();
  const timer = setTimeout(() => (shownAt ?? 0) < askedAt && drawOutage("The server is not answering."), SLOW_MS);
  try {
    const status = await call("status");
    const [streams, letterListing, jobListing, schedules, events] = await Promise.all([
      call("streams"),
      letters.read(status.dead_letters),
      // A server without the feature `jobs` has no routes for them.
      failedJobs.read(countFailedJobs(status)).catch((error) => (error.status === 404 ? null : Promise.reject(error))),
      call("schedules").catch((error) => (error.status === 404 ? [] : Promise.reject(error))),
      readEvents(status),
    ]);
    if (turn !== latestRefresh) return;
    [shown, shownAt, wrongTokens] = [{ status, streams, events: events.value.slice(0, PAGE) }, Date.now(), 0];
    redraw(() => {
      drawOutage(null);
      drawLogin(null);
      drawStatus(status);
      drawStreams(streams);
      letters.draw(letterListing, status.dead_letters, status.cursors.map((it) => it.name), replayState);
      const failing = status.queues.filter((it) => it.failed > 0).map((it) => it.name);
      if (jobListing) failedJobs.draw(jobListing, countFailedJobs(status), failing, replayState);
      drawSchedules(schedules);
      drawEvents(events.value.length > PAGE || events.isCut);
    });
  } catch (error) {
    if (turn === latestRefresh) drawFailure(error);
  } finally {
    clearTimeout(timer);
  }
}

on("login", "submit", () => {
  sessionStorage.setItem("token", (token = byId("token").value.trim().replace(/[^!-~]/g, "?")));
  byId("token").value = "";
  wrongTokens++;
  refresh();
});
on("sign-out", "click", () => {
  sessionStorage.removeItem("token");
  location.reload();
});
on("filter", "submit", () => {
  eventFilter = { type: byId("type").value, key: byId("key").value };
  eventPager.rewind();
  refresh();
});
on("pause", "click", () => {
  pausedAt = pausedAt === null ? shown.status.head : null;
  byId("pause").setAttribute("aria-pressed", String(pausedAt !== null));
  byId("pause").textContent = pausedAt === null ? "Pause" : "Resume";
  refresh();
});
// A hidden tab reads nothing, so what it shows on its return is old.
document.addEventListener("visibilitychange", () => {
  if (document.hidden || shownAt === null || Date.now() - shownAt < REFRESH_MS + SLOW_MS) return;
  document.querySelector("main").classList.add("stale");
  refresh();
});
(async () => {
  for (;; await new Promise((resolve) => setTimeout(resolve, REFRESH_MS))) if (!document.hidden) await refresh();
})();

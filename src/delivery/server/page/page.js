// Reads the API, draws the sections, and acts. It holds no connection open, since a browser has only
// six for all of its tabs.

const PAGE = 20;
const MOST_ROWS = 1000;

/** @type {?string} */
let token = sessionStorage.getItem("token");
/** What was read last. A click looks its row up here, since its button may be older. */
let shown = { status: null, streams: [], letters: [], failed: [], schedules: [], events: [] };
const limits = { letters: PAGE, failed: PAGE, events: PAGE };
let filter = "";
let isPaused = false;
/** Lists are read again only when this has changed, since their items can be large. */
let eventsReadFor = "";
let latestRefresh = 0;

/** @type {(name: string, value: unknown, context?: {source: string}) => unknown} Parsing would round big numbers. */
const exactly = (name, value, context) =>
  typeof value === "number" && context && String(value) !== context.source ? JSON.rawJSON(context.source) : value;

/** @type {(path: string, method?: string, body?: object) => Promise<any>} */
async function call(path, method = "GET", body = undefined) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/${path}`, { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(60_000) });
  const text = await response.text();
  // Only these have the program's own JSON in them.
  const parse = () => JSON.parse(text, /^(events|dead-letters|jobs)/.test(path) ? exactly : undefined);
  if (!response.ok) throw { status: response.status, message: text.startsWith("{") ? parse().error : response.statusText };
  return parse();
}

/** @type {(done: string, path: string, method?: string, body?: object) => Promise<void>} */
async function act(done, path, method = "POST", body = undefined) {
  try {
    const { count } = await call(path, method, body);
    notify(count === undefined ? done : `${done}: ${count}`);
  } catch (error) {
    notify(`That did not work: ${error.message}`);
  }
  await refresh();
}

/** @type {(question: string, done: string, path: string) => Promise<void>} */
async function remove(question, done, path) {
  if ((await ask(`${question} This cannot be undone.`, "Delete")) !== null) await act(done, path, "DELETE");
}

/** @type {(name: string) => Promise<void>} */
async function reset(name) {
  const { checkpoint } = shown.streams.find((it) => it.name === name);
  const question = `Reset ${name}? Its checkpoint is ${checkpoint}. A higher number, or head, passes over events that it has not delivered. A lower one, or beginning, delivers events again.`;
  const after = await ask(question, "Reset", String(checkpoint));
  if (after !== null) await act("Reset", `streams/${encodeURIComponent(name)}/reset`, "POST", { after: /^\d/.test(after) ? Number(after) : after });
}

/** @type {(list: string, field: string, show: (row: any) => void) => (row: any) => Node} */
const opener = (list, field, show) => (row) =>
  button(String(row[field]), row[field], () => show(shown[list].find((it) => it[field] === row[field]) ?? row), "link");

/** @type {(seconds: ?number) => ?string} */
function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([it]) => seconds >= 2 * it) ?? [1, "s"];
  return seconds == null ? null : `${Math.floor(seconds / size)} ${unit}`;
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
  const problem = ({ kind, cursor, queue, table }) => [kind.replaceAll("_", " "), cursor ?? queue ?? table].filter(Boolean).join(": ");
  patch(byId("problems"), status.problems.map((it) => element("li", problem(it))));
  drawTable("consumers", status.cursors.filter(({ name }) => !shown.streams.some((it) => name === `stream:${it.name}`)), "None.", [
    ["Name", (it) => it.name, "name"],
    ["State", (it) => (it.is_pruned ? "pruned" : it.is_blocked ? "blocked" : it.attempts ? "retrying" : "ok"), "state"],
    ["Position", (it) => it.position, "number"],
    ["Lag", (it) => it.lag, "number"],
    ["Last failure", (it) => it.error, "wrap"],
  ]);
  drawTable("tracked", status.tracked, "None. Add some with rowwatch track.", [
    ["Name", (it) => it.name, "name"],
    ["Updates have", (it) => (it.changes_only ? "changed columns" : "whole rows")],
    ["Left out", (it) => it.excluded.join(", ") || null, "wrap"],
  ]);
  const pauseButton = ({ name, is_paused: isPaused }) => {
    const [label, done] = isPaused ? ["Resume", "Resumed"] : ["Pause", "Paused"];
    return button(label, name, () => act(done, `queues/${encodeURIComponent(name)}/${label.toLowerCase()}`));
  };
  drawTable("queues", status.queues, "None.", [
    ["Name", (it) => it.name, "name"],
    ["State", (it) => (it.is_paused ? "paused" : "open"), "state"],
    ...["Pending", "Running", "Sleeping", "Completed", "Failed"].map((name) => [name, (it) => it[name.toLowerCase()], "number"]),
    ["Oldest wait", (it) => span(it.oldest_wait_seconds), "number"],
    ["", pauseButton, "actions"],
  ]);
}

/** @type {(streams: any[]) => void} */
function drawStreams(streams) {
  const actions = ({ name, status }) => {
    const verb = (label, done, route) => button(label, name, () => act(done, `streams/${encodeURIComponent(name)}/${route}`));
    return [
      ...(["retrying", "blocked"].includes(status) ? [verb("Try now", "Trying again", "start")] : []),
      status === "stopped" ? verb("Start", "Started", "start") : verb("Stop", "Stopped", "stop"),
      button("Reset", name, () => reset(name), "danger"),
    ];
  };
  drawTable("streams", streams, "None. Add one with rowwatch streams add.", [
    ["Name", opener("streams", "name", showStream), "name"],
    ["Status", (it) => it.warning?.replace("_", " ") ?? it.status, "state"],
    ["Destination", ({ config: { destination: it } }) => it && (it.url ?? `${it.type} ${it.mode ?? it.name}`), "wrap"],
    ["Lag", (it) => Math.max(0, it.highest_detected - it.checkpoint), "number"],
    ["Last success", (it) => clock(it.success_at)],
    ["Last failure", (it) => it.error_answer ?? it.error, "line"],
    ["", actions, "actions"],
  ]);
}

/** @type {(list: string, total: number) => void} */
function drawCount(list, total) {
  byId(`${list}-section`).hidden = shown[list].length === 0;
  byId(`${list}-count`).textContent = total > shown[list].length ? `${shown[list].length} of ${total.toLocaleString("en")}` : "";
  byId(`more-${list}`).hidden = shown[list].length < limits[list] || total <= limits[list] || limits[list] === MOST_ROWS;
}

/** @type {() => void} */
function drawTrouble() {
  drawCount("letters", shown.status.dead_letters);
  drawTable("letters", shown.letters, "", [
    ["Id", opener("letters", "id", showLetter), "name"],
    ["Status", (it) => it.status, "state"],
    ["Consumer", (it) => it.consumer, "wrap"],
    ["Event", (it) => `${it.event.type} ${it.event.key ?? ""}`, "wrap"],
    ["Failed", (it) => clock(it.error_at)],
    ["Error", (it) => it.error, "line"],
    ["", ({ id }) => [
      button("Replay", id, () => act("To be replayed", `dead-letters/${id}/replay`)),
      button("Delete", id, () => remove(`Delete dead letter ${id}?`, "Deleted", `dead-letters/${id}`), "danger"),
    ], "actions"],
  ]);
  drawCount("failed", failedJobs(shown.status));
  drawTable("failed", shown.failed, "", [
    ["Id", opener("failed", "id", showJob), "name"],
    ["Queue", (it) => it.queue, "wrap"],
    ["Name", (it) => it.name, "wrap"],
    ["Failed", (it) => clock(it.finished_at)],
    ["Error", (it) => it.error, "line"],
    ["", ({ id }) => [
      button("Retry", id, () => act("Retried", `jobs/${id}/retry`)),
      button("Delete", id, () => remove(`Delete job ${id}?`, "Deleted", `jobs/${id}`), "danger"),
    ], "actions"],
  ]);
}

/** @type {(status: any) => number} */
const failedJobs = (status) => status.queues.reduce((sum, it) => sum + it.failed, 0);

/** @type {() => void} */
function drawSchedulesAndEvents() {
  drawTable("schedules", shown.schedules, "None.", [
    ["Name", (it) => it.name, "name"],
    ["Queue", (it) => it.queue, "wrap"],
    ["Timing", (it) => it.timing, "wrap"],
    ["Next", (it) => clock(it.next_at) ?? "ended"],
    ["Fired", (it) => it.fired, "number"],
  ]);
  drawTable("events", shown.events, filter ? "None matches." : "None yet.", [
    ["Seq", opener("events", "seq", showEvent), "name"],
    ["Time", (it) => clock(it.time)],
    ["Type", (it) => it.type, "wrap"],
    ["Key", (it) => it.key, "wrap"],
    ["Payload", summary, "code"],
  ]);
  byId("more-events").hidden = shown.events.length < limits.events || limits.events === MOST_ROWS;
  const types = new Set([...[...byId("types").options].map((it) => it.value), ...shown.events.map((it) => it.type)]);
  patch(byId("types"), [...types].slice(-100).map((it) => Object.assign(element("option"), { value: it })));
}

/** @type {() => Promise<void>} */
async function refresh() {
  const turn = ++latestRefresh;
  let refusal = null;
  try {
    const status = await call("status");
    const eventsFor = `${isPaused ? eventsReadFor.split(" ")[0] : status.head} ${limits.events} ${filter}`;
    // A server without the feature `jobs` has no such routes.
    const ofJobs = (path) => call(path).catch((error) => (error.status === 404 ? [] : Promise.reject(error)));
    const [streams, letters, failed, schedules, events] = await Promise.all([
      call("streams"),
      status.dead_letters > 0 ? call(`dead-letters?limit=${limits.letters}`) : [],
      failedJobs(status) > 0 ? ofJobs(`jobs?status=failed&limit=${limits.failed}`) : [],
      ofJobs("schedules"),
      eventsFor === eventsReadFor ? shown.events : call(`events?limit=${limits.events}&${filter}`),
    ]);
    if (turn !== latestRefresh) return;
    [shown, eventsReadFor] = [{ status, streams, letters, failed, schedules, events }, eventsFor];
    drawStatus(status);
    drawStreams(streams);
    drawTrouble();
    drawSchedulesAndEvents();
  } catch (error) {
    refusal = error.status;
    drawHealth(refusal === 401 ? (token ? "wrong token" : "needs a token") : refusal === 403 ? `refused: ${error.message}` : "unreachable");
  }
  byId("login").hidden = refusal !== 401 && refusal !== 403;
  document.querySelector("main").hidden = !byId("login").hidden || shown.status === null;
}

/** @type {(id: string, type: string, act: () => unknown) => void} */
function on(id, type, act) {
  byId(id).addEventListener(type, (event) => {
    event.preventDefault();
    act();
  });
}

on("login", "submit", () => {
  sessionStorage.setItem("token", (token = byId("token").value.trim().replace(/[^!-~]/g, "?")));
  refresh();
});
on("filter", "submit", () => {
  filter = String(new URLSearchParams(["type", "key"].map((it) => [it, byId(it).value]).filter(([, it]) => it)));
  refresh();
});
on("pause", "click", () => {
  byId("pause").ariaPressed = isPaused = !isPaused;
  byId("pause").textContent = isPaused ? "Resume" : "Pause";
  refresh();
});
on("replay-all", "click", () => act("To be replayed", "dead-letters/replay"));
on("retry-all", "click", () => act("Retried", "jobs/retry"));
on("delete-letters", "click", () => remove(`Delete all dead letters, ${shown.status.dead_letters} of them unresolved?`, "Deleted", "dead-letters"));
on("delete-failed", "click", () => remove(`Delete all ${failedJobs(shown.status)} failed jobs?`, "Deleted", "jobs?status=failed"));
for (const list of Object.keys(limits)) {
  on(`more-${list}`, "click", () => {
    limits[list] = Math.min(MOST_ROWS, 4 * limits[list]);
    refresh();
  });
}
(async () => {
  for (;; await new Promise((resolve) => setTimeout(resolve, 1500))) if (!document.hidden) await refresh();
})();

// Data reaches the page through textContent alone.
"use strict";

const SHOWN_EVENTS = 50;
const SHOWN_CHARACTERS = 1000;

/** @typedef {[heading: string, value: (row: any) => string | number | null, style?: string]} Column */
/** @typedef {{seq: number, time: string, type: string, key: ?string, payload: string}} ShownEvent */

/** @type {(id: string) => HTMLElement} */
const byId = (id) => document.getElementById(id);
/** @type {(ms: number) => Promise<void>} */
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** @type {?string} */
let token = sessionStorage.getItem("token");
/** @type {ShownEvent[]} Newest first. */
let events = [];
/** @type {?number} Known once the status has been read. */
let head = null;
let isPaused = false;
let isDrawPending = false;

/** @type {(path: string, signal?: AbortSignal) => Promise<Response>} */
async function get(path, signal) {
  const response = await fetch(path, { signal, headers: token ? { Authorization: `Bearer ${token}` } : {} });
  if (!response.ok) throw response.status;
  return response;
}

/** @type {(id: string, rows: object[], ifEmpty: string, columns: Column[]) => void} */
function drawTable(id, rows, ifEmpty, columns) {
  const table = document.createElement("table");
  table.id = id;
  if (rows.length === 0) table.createCaption().textContent = ifEmpty;
  const headings = rows.length > 0 ? table.createTHead().insertRow() : null;
  for (const [heading, , style] of headings ? columns : []) {
    const cell = headings.appendChild(document.createElement("th"));
    cell.textContent = heading;
    if (style === "number") cell.className = style;
  }
  const body = table.createTBody();
  for (const row of rows) {
    const line = body.insertRow();
    for (const [, read, style = ""] of columns) {
      const cell = line.insertCell();
      const value = read(row) ?? "";
      cell.textContent = cell.title = value.toLocaleString("en").slice(0, SHOWN_CHARACTERS);
      cell.className = style;
      if (style === "state") cell.dataset.state = value;
    }
  }
  // Replacing an equal table would lose the reader's selection.
  if (!table.isEqualNode(byId(id))) byId(id).replaceWith(table);
}

/** @type {(state: string) => void} */
function drawHealth(state) {
  byId("health").textContent = byId("health").dataset.state = state;
}

/** @type {(status: any, streams: any[]) => void} */
function drawStatus(status, streams) {
  drawHealth(status.problems.length > 0 ? "unhealthy" : "healthy");
  const megabytes = (status.size_bytes / 1e6).toFixed(1);
  byId("summary").textContent = `head ${status.head.toLocaleString("en")} · ${megabytes} MB · dead letters ${status.dead_letters}`;
  byId("problems").replaceChildren(...status.problems.map(({ kind, cursor, queue, table }) => {
    const item = document.createElement("li");
    item.textContent = [kind.replace("_", " "), cursor ?? queue ?? table].filter(Boolean).join(": ");
    return item;
  }));
  drawTable("streams", streams, "None. Add one with rowwatch streams add.", [
    ["Name", (it) => it.name, "wrap"],
    ["Status", (it) => it.status, "state"],
    ["Destination", ({ config: { destination: it } }) => it && `${it.type} ${it.url ?? it.mode ?? it.name}`, "wrap"],
    ["Topic", (it) => it.config.topic],
    ["Checkpoint", (it) => it.checkpoint, "number"],
    ["Lag", (it) => Math.max(0, it.highest_detected - it.checkpoint), "number"],
    ["Attempts", (it) => it.attempts, "number"],
    ["Last failure", (it) => it.error, "wrap"],
  ]);
  drawTable("consumers", status.cursors, "None.", [
    ["Name", (it) => it.name, "wrap"],
    ["State", (it) => (it.is_pruned ? "pruned" : it.is_blocked ? "blocked" : it.attempts ? "retrying" : "ok"), "state"],
    ["Position", (it) => it.position, "number"],
    ["Lag", (it) => it.lag, "number"],
  ]);
  drawTable("queues", status.queues, "None.", [
    ["Name", (it) => it.name, "wrap"],
    ["State", (it) => (it.is_paused ? "paused" : "open"), "state"],
    ...["Pending", "Running", "Sleeping", "Completed", "Failed"].map((name) => [name, (it) => it[name.toLowerCase()], "number"]),
  ]);
}

/** @type {() => void} */
function drawEvents() {
  isDrawPending = false;
  if (isPaused) return;
  drawTable("events", events, "None yet.", [
    ["Seq", (it) => it.seq, "number"],
    ["Time", (it) => new Date(it.time).toLocaleString("sv")],
    ["Type", (it) => it.type],
    ["Key", (it) => it.key],
    ["Payload", (it) => it.payload, "code"],
  ]);
}

/**
 * The payload stays text, since parsing would round big integers.
 * @type {(json: string) => ShownEvent}
 */
function parseEvent(json) {
  const { seq, time, type, key, metadata } = JSON.parse(json);
  const label = ',"payload":';
  const end = metadata === undefined ? -1 : json.lastIndexOf(',"metadata":');
  return { seq, time, type, key, payload: json.slice(json.indexOf(label) + label.length, end).slice(0, SHOWN_CHARACTERS) };
}

/** @type {() => Promise<void>} */
async function refresh() {
  let refusal = null;
  try {
    const [status, streams] = await Promise.all(["api/status", "api/streams"].map(async (it) => (await get(it, AbortSignal.timeout(15_000))).json()));
    drawStatus(status, streams);
    if (head === null) follow(Math.max(status.pruned, status.head - SHOWN_EVENTS));
    head = status.head;
  } catch (error) {
    refusal = error;
    drawHealth(error !== 401 ? "unreachable" : token ? "wrong token" : "needs a token");
  }
  byId("login").hidden = refusal !== 401;
  document.querySelector("main").hidden = refusal === 401 || head === null;
}

/**
 * Uses fetch, since an EventSource cannot send the token in a header.
 * @type {(after: number) => Promise<never>}
 */
async function follow(after) {
  drawEvents();
  for (;; await sleep(1000)) {
    try {
      const reader = (await get(`events?after=${after}`)).body.pipeThrough(new TextDecoderStream()).getReader();
      for (let rest = "", chunk; !(chunk = await reader.read()).done;) {
        const lines = (rest + chunk.value).split("\n");
        rest = lines.pop();
        const fresh = lines.filter((it) => it.startsWith("data: ")).slice(-SHOWN_EVENTS).map((it) => parseEvent(it.slice(6)));
        events = [...fresh.reverse(), ...events].slice(0, SHOWN_EVENTS);
        after = fresh[0]?.seq ?? after;
        if (!isDrawPending) setTimeout(drawEvents, 100);
        isDrawPending = true;
      }
    } catch (error) {
      // The position was pruned, or belongs to another database.
      if (error === 410 || error === 400) [after, events] = [head, []];
    }
  }
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", (token = byId("token").value.trim().replace(/[^!-~]/g, "?")));
  refresh();
});
byId("pause").addEventListener("click", ({ target }) => {
  target.ariaPressed = isPaused = !isPaused;
  target.textContent = isPaused ? "Resume" : "Pause";
  drawEvents();
});
(async () => {
  for (;; await sleep(2000)) if (!document.hidden) await refresh();
})();

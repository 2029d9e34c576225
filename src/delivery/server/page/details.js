// What opens when an event, a dead letter, a job or a stream is clicked.

const SHOWN_IN_FULL = 100_000;

/** @type {(time: ?string) => ?string} */
const clock = (time) => time && new Date(time).toLocaleString("sv");

/** @type {(value: unknown, indent?: number) => string} */
function json(value, indent) {
  const text = JSON.stringify(value, null, indent) ?? "";
  return text.length > SHOWN_IN_FULL ? `${text.slice(0, SHOWN_IN_FULL)}…` : text;
}

/** @type {(heading: string, text: ?string) => Node[]} */
const block = (heading, text) => (text == null ? [] : [element("h3", heading), element("pre", text)]);

/**
 * The columns that an update of a tracked table has changed, or null for any other event.
 * @type {(event: any) => ?{name: string, old: unknown, new: unknown}[]}
 */
function changedColumns({ type, payload }) {
  const isRow = (it) => typeof it === "object" && it !== null;
  if (!type.endsWith(".update") || !isRow(payload?.old) || !isRow(payload?.new)) return null;
  const names = new Set([...Object.keys(payload.old), ...Object.keys(payload.new)]);
  const columns = [...names].map((name) => ({ name, old: payload.old[name], new: payload.new[name] }));
  return columns.filter((it) => JSON.stringify(it.old) !== JSON.stringify(it.new));
}

/** @type {(event: any) => string} */
function summary(event) {
  const changes = changedColumns(event)?.map((it) => `${it.name}: ${json(it.old).slice(0, 40)} → ${json(it.new)}`);
  const row = /\.(insert|delete|snapshot)$/.test(event.type) ? (event.payload?.new ?? event.payload?.old) : null;
  return changes ? changes.join(", ") || "nothing changed" : json(row ?? event.payload);
}

/** @type {(event: any) => Node[]} */
function eventParts(event) {
  const changes = changedColumns(event);
  const table = changes && element("table", tableParts(changes, "Nothing has changed.", [
    ["Column", (it) => it.name, "name"],
    ["Before", (it) => json(it.old), "value old"],
    ["After", (it) => json(it.new), "value new"],
  ]));
  return [
    facts([["Seq", event.seq], ["Time", clock(event.time)], ["Type", event.type], ["Key", event.key]]),
    ...(table ? [element("h3", "Changed columns"), table] : []),
    ...block("Payload", json(event.payload, 2)),
    ...block("Metadata", "metadata" in event ? json(event.metadata, 2) : null),
  ];
}

/** @type {(event: any) => void} */
const showEvent = (event) => showDetail(`Event ${event.seq}`, eventParts(event));

/** @type {(letter: any) => void} */
const showLetter = (letter) => showDetail(`Dead letter ${letter.id}`, [
  facts([["Consumer", letter.consumer], ["Status", letter.status], ["Failed", clock(letter.error_at)]]),
  ...block("Error", letter.error),
  element("h3", "Event"),
  ...eventParts(letter.event),
]);

/** @type {(job: any) => void} */
const showJob = (job) => showDetail(`Job ${job.id}`, [
  facts([
    ["Queue", job.queue], ["Name", job.name], ["Attempts", `${job.attempts} of ${job.max_attempts}`], ["Parent", job.parent],
    ["Added", clock(job.created_at)], ["Failed", clock(job.finished_at)], ...Object.entries(job.headers),
  ]),
  ...block("Error", job.error),
  ...block("Payload", json(job.payload, 2)),
]);

/** @type {(stream: any) => void} */
const showStream = (stream) => showDetail(`Stream ${stream.name}`, [
  facts([
    ["Status", stream.status], ["Checkpoint", stream.checkpoint], ["Failed attempts", stream.attempts], ["Dead letters", stream.dead_letters],
    ["Last success", clock(stream.success_at)], ["Last failure", clock(stream.error_at)],
  ]),
  ...block("Answer at the last success", stream.success_answer),
  ...block("Last failure", stream.error),
  ...block("Answer at the last failure", stream.error_answer),
  ...block("Settings", json(stream.config, 2)),
]);

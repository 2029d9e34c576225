// What opens when an event, a dead letter, a job or a stream is clicked.

const SHOWN_AT_FIRST = 20_000;
/** How much of the text that two values share is shown on each side of their difference. */
const CONTEXT = 40;

/** @type {(start: (string | Node)[], whole: () => (string | Node)[], length: number) => HTMLElement} */
function expandable(start, whole, length) {
  const made = element("span", [...start, " ", button(`Show all ${counted(length, "character")}`, "", () => made.replaceChildren(...whole()), "link")]);
  return made;
}

/** @type {(heading: string, text: ?string) => Node[]} */
function block(heading, text) {
  if (text == null) return [];
  const content = text.length > SHOWN_AT_FIRST ? expandable([`${text.slice(0, SHOWN_AT_FIRST)}…`], () => [text], text.length) : text;
  return [element("h3", heading), element("pre", content)];
}

/**
 * A text in three parts: the start that it shares with `other`, what differs, and the end that they share.
 * @type {(text: string, other: string) => [string, string, string]}
 */
function difference(text, other) {
  const shortest = Math.min(text.length, other.length);
  const splitsPair = (at) => /[\udc00-\udfff]/.test(text[at] ?? "");
  let [start, end] = [0, 0];
  while (start < shortest && text[start] === other[start]) start++;
  if (splitsPair(start)) start--;
  while (end < shortest - start && text.at(-1 - end) === other.at(-1 - end)) end++;
  if (splitsPair(text.length - end)) end--;
  return [text.slice(0, start), text.slice(start, text.length - end), text.slice(text.length - end)];
}

/** @type {(text: string, most: number) => string} */
const startOf = (text, most) => (text.length > most ? `${text.slice(0, most)}…` : text);

/** @type {(text: string, most: number) => string} */
const endOf = (text, most) => (text.length > most ? `…${text.slice(-most)}` : text);

/** @type {(text: string, most: number) => string} */
const bothEnds = (text, most) => (text.length > most ? `${text.slice(0, most / 2)} … ${text.slice(-most / 2)}` : text);

/**
 * A long value is cut down to the place where it differs from `other`.
 * @type {(text: string, other: string) => Node}
 */
function changedValue(text, other) {
  if (Math.max(text.length, other.length) <= 2 * CONTEXT) return element("span", text);
  const [start, middle, end] = difference(text, other);
  const whole = () => [start, element("mark", middle), end];
  if (text.length <= SHOWN_IN_A_CELL) return element("span", whole());
  return expandable([endOf(start, CONTEXT), element("mark", bothEnds(middle, SHOWN_IN_A_CELL)), startOf(end, CONTEXT)], whole, text.length);
}

/** @type {(text: string, other: string) => string} */
function changeInBrief(text, other) {
  if (Math.max(text.length, other.length) <= CONTEXT) return text;
  const [start, middle, end] = difference(text, other);
  return endOf(start, 10) + startOf(middle + end, 24);
}

/**
 * The columns that an update of a tracked table has changed, as JSON, or null for any other event.
 * @type {(event: any) => ?{name: string, old: string, new: string}[]}
 */
function changedColumns({ type, payload }) {
  const isRow = (it) => typeof it === "object" && it !== null;
  if (!type.endsWith(".update") || !isRow(payload?.old) || !isRow(payload?.new)) return null;
  const names = new Set([...Object.keys(payload.old), ...Object.keys(payload.new)]);
  const columns = [...names].map((name) => ({ name, old: json(payload.old[name]), new: json(payload.new[name]) }));
  return columns.filter((it) => it.old !== it.new);
}

/** @type {(event: any) => Node} */
function summary(event) {
  const changes = changedColumns(event)?.map((it) => `${it.name}: ${changeInBrief(it.old, it.new)} → ${changeInBrief(it.new, it.old)}`);
  const row = /\.(insert|delete|snapshot)$/.test(event.type) ? (event.payload?.new ?? event.payload?.old) : null;
  return element("span", startOf(changes ? changes.join(", ") || "nothing changed" : json(row ?? event.payload), SHOWN_IN_A_CELL));
}

/** @type {(event: any) => Node[]} */
function eventParts(event) {
  const changes = changedColumns(event);
  const table = changes && element("table", tableParts(changes, "Nothing has changed.", [
    ["Column", (it) => it.name, "name"],
    ["Before", (it) => changedValue(it.old, it.new), "value old"],
    ["After", (it) => changedValue(it.new, it.old), "value new"],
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

/** @type {(letter: any, state: string) => void} */
const showLetter = (letter, state) => showDetail(`Dead letter ${letter.id}`, [
  facts([["Consumer", letter.consumer], ["Status", letter.status === "replaying" ? state : letter.status], ["Failed", clock(letter.error_at)]]),
  ...block("Error", letter.error),
  element("h3", "Event"),
  ...eventParts(letter.event),
]);

/** @type {(job: any) => void} */
const showJob = (job) => showDetail(`Job ${job.id}`, [
  facts([
    ["Status", job.status], ["Queue", job.queue], ["Name", job.name], ["Attempts", `${job.attempts} of ${job.max_attempts}`], ["Parent", job.parent],
    ["Added", clock(job.created_at)], ["Finished", clock(job.finished_at)], ...Object.entries(job.headers),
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

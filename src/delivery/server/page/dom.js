// Tables and dialogs. Data reaches the page through text nodes and attributes alone.

const SHOWN_IN_A_CELL = 300;

/** @typedef {string | number | null | undefined | Node | (string | Node)[]} Content */
/** @typedef {[heading: string, content: (row: any) => Content, style?: string]} Column */

/** @type {(id: string) => HTMLElement} */
const byId = (id) => document.getElementById(id);

/** @type {(tag: string, content?: Content, style?: string) => HTMLElement} */
function element(tag, content, style) {
  const made = document.createElement(tag);
  made.append(...[content ?? []].flat().map((it) => (typeof it === "number" ? it.toLocaleString("en") : it)));
  if (style) made.className = style;
  return made;
}

/**
 * `subject` tells apart the equal buttons of two rows, so that a redraw never keeps the wrong one.
 * @type {(label: string, subject: string | number, act: () => unknown, style?: string) => HTMLElement}
 */
function button(label, subject, act, style) {
  const made = element("button", label, style);
  made.dataset.subject = subject;
  made.addEventListener("click", act);
  return made;
}

/** @type {(count: number, noun: string) => string} */
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @type {(time: ?(string | number)) => ?string} */
const clock = (time) => (time ? new Date(time).toLocaleString("sv") : null);

/**
 * The start of a long text, with a button that opens all of it.
 * @type {(heading: string, text: string) => Content}
 */
const clipped = (heading, text) => text.length <= SHOWN_IN_A_CELL ? text : [
  `${text.slice(0, SHOWN_IN_A_CELL)}… `,
  button("Show all", text, () => showDetail(heading, [element("pre", text)]), "link"),
];

/** @type {(rows: object[], ifEmpty: string, columns: Column[]) => HTMLElement[]} */
function tableParts(rows, ifEmpty, columns) {
  if (rows.length === 0) return [element("caption", ifEmpty)];
  const cell = (row, [heading, read, style = ""]) => {
    const content = read(row);
    const made = element("td", typeof content === "string" ? clipped(heading, content) : content, style);
    made.dataset.label = heading;
    if (style === "state") made.dataset.state = content;
    return made;
  };
  const headings = columns.map(([heading, , style]) => element("th", heading, style === "number" ? style : ""));
  return [element("thead", element("tr", headings)), element("tbody", rows.map((row) => element("tr", columns.map((it) => cell(row, it)))))];
}

/**
 * Replaces only the cells that differ, so that a selection, the focus and a click under way survive.
 * @type {(shown: Element, fresh: Element[]) => void}
 */
function patch(shown, fresh) {
  const old = [...shown.children];
  old.slice(fresh.length).forEach((it) => it.remove());
  fresh.forEach((part, index) => {
    if (!old[index]) shown.append(part);
    else if (old[index].tagName === part.tagName && ["TBODY", "TR"].includes(part.tagName)) patch(old[index], [...part.children]);
    else if (!old[index].isEqualNode(part)) old[index].replaceWith(part);
  });
}

/** @type {(id: string, rows: object[], ifEmpty: string, columns: Column[]) => void} */
const drawTable = (id, rows, ifEmpty, columns) => patch(byId(id), tableParts(rows, ifEmpty, columns));

/** @type {(pairs: [string, Content][]) => HTMLElement} Leaves out those without a value. */
const facts = (pairs) => element("dl", pairs.filter(([, it]) => it != null && it !== "").flatMap(([name, it]) => [element("dt", name), element("dd", it)]));

/** @type {(title: string, parts: Node[]) => void} */
function showDetail(title, parts) {
  byId("detail-title").textContent = title;
  byId("detail-body").replaceChildren(...parts);
  if (!byId("detail").open) byId("detail").showModal();
}

/**
 * Gives null if it is called off, and otherwise what was typed over `suggestion`.
 * @type {(question: string, verb: string, suggestion?: string) => Promise<?string>}
 */
function ask(question, verb, suggestion) {
  const [dialog, answer] = [byId("confirm"), byId("answer")];
  [byId("question").textContent, byId("yes").textContent, answer.value] = [question, verb, suggestion ?? ""];
  byId("answer-line").hidden = !(answer.required = suggestion !== undefined);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes" ? answer.value : null)));
}

/** @type {number | undefined} */
let noticeTimer;

/**
 * Bad news stays until it is dismissed or replaced.
 * @type {(text: string, isBad?: boolean) => void}
 */
function notify(text, isBad = false) {
  const clear = () => byId("notice").replaceChildren();
  byId("notice").replaceChildren(element("span", text, isBad ? "bad" : ""), ...(isBad ? [button("Dismiss", "", clear)] : []));
  clearTimeout(noticeTimer);
  if (!isBad) noticeTimer = setTimeout(clear, 8000);
}

/** @type {(id: string, type: string, act: () => unknown) => void} */
function on(id, type, act) {
  byId(id).addEventListener(type, (event) => {
    event.preventDefault();
    act();
  });
}

on("no", "click", () => byId("confirm").close());

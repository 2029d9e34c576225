// Tables and dialogs. Data reaches the page through text nodes and attributes alone.
"use strict";

const SHOWN_IN_A_CELL = 300;

/** @typedef {string | number | null | undefined | Node | Node[]} Content */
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

/** @type {(rows: object[], ifEmpty: string, columns: Column[]) => HTMLElement[]} */
function tableParts(rows, ifEmpty, columns) {
  if (rows.length === 0) return [element("caption", ifEmpty)];
  const cell = (row, [heading, read, style = ""]) => {
    const content = read(row);
    const isCut = typeof content === "string" && !style.startsWith("value");
    const made = element("td", isCut ? content.slice(0, SHOWN_IN_A_CELL) : content, style);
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
  byId("detail").showModal();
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

/** @type {(text: string) => void} */
function notify(text) {
  byId("notice").textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (byId("notice").textContent = ""), 8000);
}

byId("no").addEventListener("click", () => byId("confirm").close());

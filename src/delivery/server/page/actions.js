// Lets a click act only on what the operator saw, and tells truly what came of it.

/** A button that has just moved under the pointer is not the one that was aimed at. */
const SETTLE_MS = 600;
const MOVED_PIXELS = 8;

/** @type {WeakMap<Element, number>} */
const settleTimers = new WeakMap();

/** @type {(label: string, subject: string | number, act: () => unknown, style?: string) => HTMLElement} */
const actionButton = (label, subject, act, style = "") => button(label, subject, act, `acts ${style}`);

/**
 * Runs a redraw, and marks the buttons that it has added or moved as unsettled.
 * @type {(draw: () => void) => void}
 */
function redraw(draw) {
  const places = () => new Map([...document.querySelectorAll(".acts")].map((it) => [it, it.getBoundingClientRect()]));
  const before = places();
  draw();
  for (const [it, now] of places()) {
    const then = before.get(it);
    if (then && Math.hypot(then.x - now.x, then.y - now.y) < MOVED_PIXELS) continue;
    clearTimeout(settleTimers.get(it));
    settleTimers.set(it, setTimeout(() => settleTimers.delete(it), SETTLE_MS));
  }
}

/** @type {(target: Element, isByPointer: boolean) => ?string} */
function objectionTo(target, isByPointer) {
  const main = document.querySelector("main");
  if (main.classList.contains("stale")) return "Nothing was done, because what the page shows is out of date.";
  if (main.getAttribute("aria-busy") === "true") return "Nothing more was done, because the last action has no answer yet. That one may still take effect.";
  if (isByPointer && settleTimers.has(target)) return "Nothing was done, because the page changed just as you clicked.";
  return null;
}

document.addEventListener("click", (event) => {
  const target = event.target.closest("button:not(.repeats)");
  if (!target) return;
  // The second half of a double click may land on another row, or on a question that the first has opened.
  const isRepeat = event.detail > 1;
  const objection = !isRepeat && target.matches(".acts") && objectionTo(target, event.detail > 0);
  if (objection) notify(objection, true);
  if (isRepeat || objection) {
    event.preventDefault();
    event.stopPropagation();
  }
}, { capture: true });

/**
 * Runs `work` while no other action can begin.
 * @type {<T>(ifSlow: () => void, work: () => Promise<T>) => Promise<T>}
 */
async function alone(ifSlow, work) {
  const [main, timer] = [document.querySelector("main"), setTimeout(ifSlow, SLOW_MS)];
  main.setAttribute("aria-busy", "true");
  try {
    return await work();
  } finally {
    clearTimeout(timer);
    main.setAttribute("aria-busy", "false");
  }
}

/**
 * Only the server's own refusal shows that nothing has happened. After a timeout, a broken connection
 * or a proxy's error, the request may have been carried out, or may yet be.
 * @type {(error: Error) => string}
 */
function mishap(error) {
  if (error instanceof Refusal && error.status < 500) return `That did not work: ${error.message}.`;
  const cause = error instanceof Refusal ? error.message : "no answer came";
  return `It is not known whether that took effect: ${cause}. Look at the page before you try again.`;
}

/** @typedef {{text: string, isBad?: boolean}} Report */

/** @type {(work: () => Promise<Report>) => Promise<void>} */
async function act(work) {
  const ifSlow = () => notify("The server has not answered yet. The action may still take effect.", true);
  const { text, isBad } = await alone(ifSlow, work).catch((error) => ({ text: mishap(error), isBad: true }));
  notify(text, isBad);
  await refresh();
}

/** @type {(done: string, path: string, body?: object) => Promise<void>} */
const post = (done, path, body) => act(() => call(path, "POST", body).then(() => ({ text: done })));

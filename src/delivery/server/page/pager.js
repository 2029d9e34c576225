// Turns the pages of a list that is read newest first.

const PAGE = 20;

class Pager {
  /** @type {number[]} For each page after the first, the id that its rows are below. */
  bounds = [];
  /** @type {?number} The last id of the page that is drawn, if older rows follow it. */
  next = null;

  /** @param {string} id The table's. */
  constructor(id) {
    this.id = id;
    const turn = (verb, change) => on(`${id}-${verb}`, "click", () => {
      change();
      this.next = null;
      refresh();
    });
    turn("newest", () => this.rewind());
    turn("newer", () => this.bounds.pop());
    turn("older", () => this.next !== null && this.bounds.push(this.next));
  }

  /** @returns {number | undefined} */
  get before() {
    return this.bounds.at(-1);
  }

  /** @returns {void} */
  rewind() {
    this.bounds = [];
  }

  /**
   * @param {number[]} ids Those of the rows that are drawn.
   * @param {boolean} hasOlder
   * @param {string} note
   * @returns {void}
   */
  draw(ids, hasOlder, note) {
    // Every row of this page is gone, so the next reading shows the one before it.
    if (ids.length === 0 && this.bounds.pop() !== undefined) queueMicrotask(refresh);
    this.next = hasOlder ? ids.at(-1) : null;
    const isFirst = this.bounds.length === 0;
    byId(`${this.id}-newest`).disabled = byId(`${this.id}-newer`).disabled = isFirst;
    byId(`${this.id}-older`).disabled = !hasOlder;
    byId(`${this.id}-pager`).classList.toggle("single", isFirst && !hasOlder);
    byId(`${this.id}-count`).textContent = [(hasOlder || !isFirst) && `Page ${this.bounds.length + 1}`, note].filter(Boolean).join(" · ");
  }
}

// The lists of dead letters and of failed jobs. An action names each row with the time of its failure,
// so it touches no row that came later, and none that has failed anew.

/** The rows that one request acts on, and that one reading of ids gives. */
const ACTED_AT_ONCE = 500;
const IDS_AT_ONCE = 10_000;
const SOURCES_IN_A_QUESTION = 8;

/** @typedef {{id: number, failed_at: string, source: string}} Choice */
/** @typedef {Choice & {name: string, key: ?string, error: string, is_replaying: boolean}} FailureRow */
/** @typedef {{total: number, items: FailureRow[], isHeld?: boolean}} Listing */
/**
 * @typedef {object} FailureKind
 * @property {string} id The table's.
 * @property {string} route
 * @property {string} noun
 * @property {string} source What a row belongs to.
 * @property {string} name The heading of a row's name.
 * @property {string} verb
 * @property {string} done
 * @property {string} caution What else a retry does.
 * @property {(whole: any, state: string) => void} show
 */

/**
 * Puts the words of a command or a receiver first, since our own begin alike in every error.
 * @type {(error: string) => string}
 */
function gist(error) {
  const [, status, words] = /^the command ended with ((?:exit status|exit code|signal): [^:]+): (.+)$/s.exec(error) ?? [];
  const answer = /^the webhook answered .*?\. The answer was: (.+)$/s.exec(error)?.[1];
  return bothEnds((status ? `${words} (${status})` : (answer ?? error)).replace(/\s+/g, " "), 200);
}

class FailureList {
  /** @type {{source?: string, id?: string, text?: string}} */
  filter = {};
  /** @type {FailureRow[]} */
  rows = [];
  /** @type {Map<number, {failedAt: string, isTold: boolean}>} The rows that were retried from this page. */
  retried = new Map();

  /** @param {FailureKind} kind */
  constructor(kind) {
    [this.kind, this.pager] = [kind, new Pager(kind.id)];
    const applyFilter = () => {
      this.filter = Object.fromEntries(["source", "id", "text"].map((it) => [it, byId(`${kind.id}-${it}`).value]).filter(([, it]) => it));
      this.rows = [];
      this.pager.rewind();
      refresh();
    };
    on(`${kind.id}-filter`, "submit", applyFilter);
    on(`${kind.id}-source`, "change", () => byId(`${kind.id}-filter`).requestSubmit());
    on(`${kind.id}-retry`, "click", () => this.actOnAll("retry"));
    on(`${kind.id}-delete`, "click", () => this.actOnAll("delete"));
  }

  /** @param {number} count All that there are. @returns {Promise<Listing>} */
  async read(count) {
    if (count === 0) return { total: 0, items: [] };
    // New rows would push down the one that the operator is aiming at.
    const isHeld = this.rows.length > 0 && this.pager.before === undefined && matchMedia("(hover: hover)").matches && byId(this.kind.id).matches(":hover");
    const before = isHeld ? this.rows[0].id + 1 : this.pager.before;
    return { ...(await call(`failures/${this.kind.route}?${query({ ...this.filter, before, limit: PAGE + 1 })}`)), isHeld };
  }

  /**
   * @param {Listing} listing
   * @param {number} count All that there are.
   * @param {string[]} sources
   * @param {(row: FailureRow) => string} replayState
   * @returns {void}
   */
  draw({ total, items, isHeld }, count, sources, replayState) {
    const { id, noun, source, name, verb } = this.kind;
    const isFiltered = Object.keys(this.filter).length > 0;
    const state = (it) => (it.is_replaying ? replayState(it) : this.hasFailedAgain(it) ? "failed again" : "failed");
    this.rows = items.slice(0, PAGE);
    byId(`${id}-section`).hidden = count === 0;
    this.drawSources(sources);
    drawTable(id, this.rows, isFiltered ? "None matches." : "None.", [
      ["Id", (it) => button(String(it.id), `${it.id} ${state(it)}`, () => this.open(it.id, state(it)), "link"), "name"],
      ["Status", state, "state"],
      [source, (it) => it.source, "wrap"],
      [name, (it) => [it.name, it.key].filter(Boolean).join(" "), "wrap"],
      ["Failed", (it) => clock(it.failed_at)],
      ["Error", (it) => gist(it.error), "error"],
      ["", (it) => [
        actionButton(verb, `${it.id} ${it.failed_at}`, () => this.actOn("retry", [it])),
        actionButton("Delete", `${it.id} ${it.failed_at}`, () => this.confirm("delete", [it], `${noun} ${it.id} of ${it.source}?`), "danger"),
      ], "actions"],
    ]);
    byId(`${id}-retry`).textContent = `${verb} ${isFiltered ? "matching" : "all"}`;
    byId(`${id}-delete`).textContent = `Delete ${isFiltered ? "matching" : "all"}`;
    const amount = isFiltered ? `${total.toLocaleString("en")} of ${counted(count, noun)}` : counted(total, noun);
    this.pager.draw(this.rows.map((it) => it.id), items.length > PAGE, isHeld ? `${amount} · newer rows wait while you point at the list` : amount);
    this.tellOfNewFailures();
  }

  /** @param {string[]} sources @returns {void} */
  drawSources(sources) {
    const menu = byId(`${this.kind.id}-source`);
    const chosen = menu.value;
    const names = [...new Set([...sources, chosen])].filter(Boolean).sort();
    patch(menu, [new Option(`Any ${this.kind.source.toLowerCase()}`, ""), ...names.map((it) => new Option(it, it))]);
    menu.value = chosen;
  }

  /** @param {FailureRow} row @returns {boolean} */
  hasFailedAgain(row) {
    return this.retried.has(row.id) && this.retried.get(row.id).failedAt !== row.failed_at;
  }

  /** @returns {void} */
  tellOfNewFailures() {
    const rows = this.rows.filter((it) => this.hasFailedAgain(it) && !this.retried.get(it.id).isTold);
    rows.forEach((it) => (this.retried.get(it.id).isTold = true));
    const others = rows.length > 1 ? ` So did ${counted(rows.length - 1, "other")} on this page.` : "";
    if (rows.length > 0) notify(`The ${this.kind.noun} ${rows[0].id} failed again: ${gist(rows[0].error)}.${others}`, true);
  }

  /** @param {number} id @param {string} state @returns {Promise<void>} */
  async open(id, state) {
    try {
      this.kind.show(await call(`${this.kind.route}/${id}`), state);
    } catch (error) {
      notify(`The ${this.kind.noun} ${id} cannot be opened: ${error.message}.`, true);
    }
  }

  /** @returns {Promise<Choice[]>} Every row that matches the filter now, oldest first. */
  async choose() {
    const [chosen, filter] = [[], this.filter];
    for (let part; !part || part.length === IDS_AT_ONCE; chosen.push(...part)) {
      part = await call(`failures/${this.kind.route}/ids?${query({ ...filter, before: chosen.at(-1)?.id })}`);
    }
    return chosen.reverse();
  }

  /** @param {"retry" | "delete"} action @returns {Promise<void>} */
  async actOnAll(action) {
    const { noun } = this.kind;
    const chosen = await alone(() => notify("Counting…"), () => this.choose())
      .catch((error) => notify(`Nothing was done, because the list cannot be read: ${error.message}.`, true));
    if (!chosen) return;
    if (chosen.length === 0) return notify(`No ${noun} matches.`);
    const counts = new Map();
    chosen.forEach((it) => counts.set(it.source, (counts.get(it.source) ?? 0) + 1));
    const lines = [...counts].sort((a, b) => b[1] - a[1]).map(([source, count]) => `${count.toLocaleString("en")} of ${source}`);
    const rest = lines.splice(SOURCES_IN_A_QUESTION).length;
    if (rest > 0) lines.push(`and those of ${counted(rest, `more ${this.kind.source.toLowerCase()}`)}`);
    const text = this.filter.text ? ` with the text “${this.filter.text}”` : "";
    await this.confirm(action, chosen, `${counted(chosen.length, noun)}${text}?\n\n${lines.join("\n")}\n\nAny that fail from now on are left alone.`);
  }

  /** @param {"retry" | "delete"} action @param {Choice[]} chosen @param {string} what @returns {Promise<void>} */
  async confirm(action, chosen, what) {
    const [verb, caution] = action === "retry" ? [this.kind.verb, this.kind.caution] : ["Delete", "This cannot be undone."];
    if ((await ask(`${verb} ${what} ${caution}`, verb)) !== null) await this.actOn(action, chosen);
  }

  /** @param {"retry" | "delete"} action @param {Choice[]} chosen @returns {Promise<void>} */
  actOn(action, chosen) {
    return act(async () => {
      const [done, refused] = [new Set(), []];
      for (let start = 0; start < chosen.length; start += ACTED_AT_ONCE) {
        const part = chosen.slice(start, start + ACTED_AT_ONCE);
        let outcome;
        try {
          outcome = await call(`failures/${this.kind.route}/${action}`, "POST", part.map(({ id, failed_at }) => ({ id, failed_at })));
        } catch (error) {
          if (start === 0) throw error;
          const { text } = this.report(action, chosen.slice(0, start), done, refused);
          return { text: `${text} The next ${part.length} were sent, and no more. ${mishap(error)}`, isBad: true };
        }
        outcome.done.forEach((id) => done.add(id));
        refused.push(...outcome.refused);
        for (const it of part) if (action === "retry" && done.has(it.id)) this.retried.set(it.id, { failedAt: it.failed_at, isTold: false });
      }
      return this.report(action, chosen, done, refused);
    });
  }

  /**
   * @param {"retry" | "delete"} action
   * @param {Choice[]} chosen
   * @param {Set<number>} done It may have children that were not chosen.
   * @param {{id: number, error: string}[]} refused
   * @returns {Report}
   */
  report(action, chosen, done, refused) {
    const { noun } = this.kind;
    const count = chosen.filter((it) => done.has(it.id)).length;
    const [children, changed] = [done.size - count, chosen.length - count - refused.length];
    const what = chosen.length === 1 ? `${noun} ${chosen[0].id}` : counted(count, noun);
    const sentences = [
      count > 0 && `${action === "retry" ? this.kind.done : "Deleted"} ${what}${children > 0 ? `, with ${counted(children, "failed child job")}` : ""}.`,
      changed > 0 && `Left alone ${chosen.length === 1 ? what : changed.toLocaleString("en")}, which had changed or gone meanwhile.`,
      refused.length > 0 && `Could not retry ${counted(refused.length, noun)}: ${refused[0].error}.`,
    ];
    return { text: sentences.filter(Boolean).join(" "), isBad: count < chosen.length };
  }
}

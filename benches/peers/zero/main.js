// Zero as a contestant for live queries. It takes a prepared database, a shape, a number of
// queries and the milliseconds between writes, and speaks the protocol of ../protocol.rs.

import { createInterface } from "node:readline";
import { LogContext } from "@rocicorp/logger";
import { createBuilder, createSchema, number, relationships, string, table } from "@rocicorp/zero";
import { Database, QueryDelegate } from "@rocicorp/zero/zqlite";

const [path, shape] = process.argv.slice(2);
const [queries, pauseMs] = process.argv.slice(4).map(Number);

const users = table("users").columns({ id: number(), name: string() }).primaryKey("id");
const messages = table("messages")
  .columns({ id: number(), channel: number(), author: number(), body: string() })
  .primaryKey("id");
const authors = relationships(messages, ({ one }) => ({
  writer: one({ sourceField: ["author"], destField: ["id"], destSchema: users }),
}));
const schema = createSchema({ tables: [users, messages], relationships: [authors] });
const builder = createBuilder(schema);

const log = new LogContext("error");
const db = new Database(log, path);
db.pragma("synchronous = OFF");
// Zero looks for a unique index on each key, and does not count the rowid as one.
db.exec("CREATE UNIQUE INDEX users_id ON users(id); CREATE UNIQUE INDEX messages_id ON messages(id)");
const delegate = new QueryDelegate(log, db, schema);

const [ADD, EDIT] = [0, 2];
const MESSAGES_TO_A_CHANNEL = 50;
let writes = 0;

// Zero wants the old row with each change. The rows are kept here, so that no write waits for a read.
/** @type {Record<string, Map<number, object>>} */
const rows = Object.fromEntries(
  ["users", "messages"].map((name) => [name, new Map(db.prepare(`SELECT * FROM ${name}`).all().map((it) => [it.id, it]))]),
);

/**
 * @param {string} name
 * @param {number} id
 * @param {string} column
 * @returns {[string, unknown[]]} A table, and a change to one column of one of its rows.
 */
function edit(name, id, column) {
  const old = rows[name].get(id);
  const row = { ...old, [column]: `text ${writes}` };
  rows[name].set(id, row);
  return [name, [EDIT, row, old]];
}

/** @type {Record<string, {query: (key: number) => unknown, write: (key: number) => [string, unknown[]]}>} */
const shapes = {
  row: {
    query: (key) => builder.users.where("id", key),
    write: (key) => edit("users", key, "name"),
  },
  feed: {
    query: (key) => builder.messages.where("channel", key).related("writer").orderBy("id", "desc").limit(20),
    write: (key) => ["messages", [ADD, { id: 1_000_000 + writes, channel: key, author: key, body: "new" }, null]],
  },
  page: {
    query: (key) =>
      builder.messages
        .where("id", ">", (key - 1) * MESSAGES_TO_A_CHANNEL)
        .where("id", "<=", key * MESSAGES_TO_A_CHANNEL)
        .orderBy("id", "desc")
        .limit(20),
    write: (key) => edit("messages", key * MESSAGES_TO_A_CHANNEL, "body"),
  },
};

let values = 0;
for (let key = 1; key <= queries; key++) {
  delegate.materialize(shapes[shape].query(key)).addListener(() => values++);
}

/** @returns {number} The seconds from the start of one write to the new value. */
function write() {
  const [source, change] = shapes[shape].write((writes++ % queries) + 1);
  const [before, started] = [values, performance.now()];
  delegate.batchViewUpdates(() => Array.from(delegate.getSource(source).push(change)));
  const seconds = (performance.now() - started) / 1000;
  if (values !== before + 1) throw new Error(`${values - before} values for one write`);
  if (pauseMs > 0) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, pauseMs);
  return seconds;
}

console.log();
for await (const line of createInterface({ input: process.stdin })) {
  console.log(Array.from({ length: Number(line.split("\t")[1]) }, write).join("\t"));
}

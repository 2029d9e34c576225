// Zero as a contestant for live queries. It takes a prepared database, a shape and a number of
// queries, and speaks the protocol of ../protocol.rs.

import { createInterface } from "node:readline";
import { LogContext } from "@rocicorp/logger";
import { createBuilder, createSchema, number, relationships, string, table } from "@rocicorp/zero";
import { Database, QueryDelegate } from "@rocicorp/zero/zqlite";

const [path, shape] = process.argv.slice(2);
const queries = Number(process.argv[4]);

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

let values = 0;
for (let key = 1; key <= queries; key++) {
  const query =
    shape === "row"
      ? builder.users.where("id", key)
      : builder.messages.where("channel", key).related("writer").orderBy("id", "desc").limit(20);
  delegate.materialize(query).addListener(() => values++);
}

const [ADD, EDIT] = [0, 2];
// As between the writes of rowwatch.
const PAUSE_MS = 2;
/** @type {Map<number, string>} */
const names = new Map();
let writes = 0;

/** @returns {number} The seconds from the start of one write to the new value. */
function write() {
  const key = (writes++ % queries) + 1;
  const [old, name] = [names.get(key) ?? "name", `name ${writes}`];
  names.set(key, name);
  const [source, change] =
    shape === "row"
      ? ["users", [EDIT, { id: key, name }, { id: key, name: old }]]
      : ["messages", [ADD, { id: 1_000_000 + writes, channel: key, author: key, body: "new" }, null]];
  const [before, started] = [values, performance.now()];
  delegate.batchViewUpdates(() => Array.from(delegate.getSource(source).push(change)));
  const seconds = (performance.now() - started) / 1000;
  if (values !== before + 1) throw new Error(`${values - before} values for one write`);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, PAUSE_MS);
  return seconds;
}

console.log();
for await (const line of createInterface({ input: process.stdin })) {
  console.log(Array.from({ length: Number(line.split("\t")[1]) }, write).join("\t"));
}

// Requests to the server. The page holds no connection open, since a browser has only six for all of
// its tabs.

/** After this long without an answer, the page says so. */
const SLOW_MS = 3000;
const GIVE_UP_MS = 60_000;
/** The server ends a list with the item that takes it past this size. */
const LIST_BYTES = 4 << 20;

/** @type {?string} */
let token = sessionStorage.getItem("token");

/** An answer that is not a success. Any other error means that no answer came. */
class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @type {(path: string, method?: string, body?: object) => Promise<{value: any, isCut: boolean}>} */
async function request(path, method = "GET", body = undefined) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/${path}`, { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(GIVE_UP_MS) });
  const bytes = await response.arrayBuffer();
  const text = new TextDecoder().decode(bytes);
  if (!response.ok) {
    throw new Refusal(response.status, text.startsWith('{"error"') ? JSON.parse(text).error : `${response.status} ${response.statusText}`);
  }
  const hasProgramsJson = /^(events|dead-letters|jobs|streams)/.test(path);
  return { value: hasProgramsJson ? parseExactly(text) : JSON.parse(text), isCut: bytes.byteLength > LIST_BYTES };
}

/** @type {(path: string, method?: string, body?: object) => Promise<any>} */
const call = async (path, method, body) => (await request(path, method, body)).value;

/** @type {(values: Record<string, unknown>) => string} Leaves out those without a value. */
const query = (values) => String(new URLSearchParams(Object.entries(values).filter(([, it]) => it != null && it !== "")));

/**
 * The name goes in the query, because a browser would resolve a name such as `..` in a path.
 * @type {(kind: "queues" | "streams", name: string, verb: string) => string}
 */
const routeOf = (kind, name, verb) => `${kind}/-/${verb}?${query({ name })}`;

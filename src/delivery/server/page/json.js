// JSON whose numbers keep every digit, in any browser.
"use strict";

/** A number that JavaScript would round or respell is held as a string that begins with this. */
const EXACT = `number-${crypto.getRandomValues(new Uint32Array(3)).join("-")}:`;

/** @type {(text: string) => any} */
function parseExactly(text) {
  let isInString = false;
  return JSON.parse(text.replace(/\\.|"|-?\d[\d.eE+-]*/g, (token) => {
    if (token === '"') isInString = !isInString;
    else if (!isInString && String(Number(token)) !== token) return `"${EXACT}${token}"`;
    return token;
  }));
}

/** @type {(value: unknown, indent?: number) => string} */
const json = (value, indent) => (JSON.stringify(value, null, indent) ?? "").replace(new RegExp(`"${EXACT}([^"]+)"`, "g"), "$1");

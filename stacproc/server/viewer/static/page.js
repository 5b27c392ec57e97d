// Building elements and wording numbers. Text is only ever added as text, never as HTML.

export const byId = (id) => document.getElementById(id);

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else if (value !== false) element.setAttribute(name, value);
  }
  return show(element, children);
}

/** Replace an element's children. Lists are flattened, and null or false is left out. */
export function show(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((c) => c != null && c !== false));
  return element;
}

export const heading = (title, onclick) =>
  html("div", { class: "heading" },
    html("h2", {}, title),
    html("button", { class: "close", type: "button", "aria-label": "Close", onclick }, "×"));

export const list = (texts, attributes = {}) =>
  texts.length > 0 && html("ul", attributes, texts.map((text) => html("li", {}, text)));

/** A table whose rows each begin with their own heading. */
export const table = (rows, columns) =>
  html("table", {},
    columns && html("tr", {}, columns.map((name) => html("th", { scope: "col" }, name))),
    rows.map(([name, ...cells]) =>
      html("tr", {}, html("th", { scope: "row" }, name), cells.map((cell) => html("td", {}, cell)))));

/** The large number of a result, with its error and unit. */
export const figure = (value, rest) =>
  html("p", { class: "figure" }, html("strong", {}, value), " ", html("span", { class: "quiet" }, rest));

export function number(value, decimals = 0, signDisplay = "negative") {
  if (value == null) return "–";
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return value.toLocaleString("en", { ...digits, signDisplay }).replace("-", "−");
}

export const signed = (value, decimals = 0) => number(value, decimals, "exceptZero");

export const degrees = (value, sides, decimals = 0) =>
  `${Math.abs(value).toFixed(decimals)}° ${sides[+(value < 0)]}`;

export const periodName = (period) => period.replace("-", "–");

/** Put a passing message over the map; an empty one clears it. */
export function say(message, isFault = false) {
  Object.assign(byId("status"), { textContent: message, className: isFault ? "fault" : "" });
}

/** Take away the message of a fault, once the user has gone on to something else. */
export const forgetFault = () => byId("status").matches(".fault") && say("");

/** A static site's file, at an address that no browser has kept from an earlier export. */
export const inEdition = (path, { edition }) => `${path}?v=${edition}`;

/** Fetch from the server. A failure carries the server's own explanation. */
export async function request(path, body, cache = "default") {
  const post = { method: "POST", headers: { "Content-Type": "application/json" } };
  const response = await fetch(path, body ? { ...post, body: JSON.stringify(body) } : { cache }).catch(() => {
    throw new Error("The server does not answer. Is it still running?");
  });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({}));
  throw new Error(answer.description ?? `The server answered ${response.status}.`);
}

export const ask = async (...question) => (await request(...question)).json();

/** Hand a blob to the browser as a download. */
export function save(name, blob) {
  const href = URL.createObjectURL(blob);
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

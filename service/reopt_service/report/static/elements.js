// Building the page. Strings always become text nodes, so no name can become markup.

/** @typedef {Node | string | number | false | null | undefined | Content[]} Content */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @typedef {Partial<Omit<HTMLElementTagNameMap[Tag], "style">> & { style?: string }} Properties
 */

export const MAIN = /** @type {HTMLElement} */ (document.querySelector("main"));

/** @returns {unknown} what the server put into the page */
export const pageData = () => JSON.parse(document.getElementById("data")?.textContent ?? "{}");

/** @param {string} title  of the tab, and of each printed page */
export function entitle(title) {
  document.title = title;
  document.documentElement.style.setProperty("--printed", `"${CSS.escape(title)}"`);
}

/** Tells a scripted browser that the page is complete. */
export function markReady() {
  document.body.dataset.ready = "yes";
}

/**
 * @param {Content} content
 * @returns {(Node | string)[]}
 */
function nodesOf(content) {
  if (Array.isArray(content)) return content.flatMap(nodesOf);
  if (content === null || content === undefined || content === false) return [];
  return [typeof content === "number" ? String(content) : content];
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Properties<Tag> | null} [properties]
 * @param {...Content} children
 */
export function el(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...nodesOf(children));
  return /** @type {HTMLElementTagNameMap[Tag]} */ (node);
}

/** @type {(node: Element, ...children: Content[]) => void} */
export const fill = (node, ...children) => node.replaceChildren(...nodesOf(children));

/** @type {(title: string, ...children: Content[]) => HTMLElement} */
export const section = (title, ...children) => el("section", null, el("h2", null, title), children);

/** @type {(...children: Content[]) => HTMLElement} */
export const labelled = (...children) => el("label", null, children);

/** @type {(...children: Content[]) => HTMLElement} */
export const controls = (...children) => el("div", { className: "controls" }, children);

/** @type {(...children: Content[]) => HTMLElement} */
export const quiet = (...children) => el("p", { className: "quiet" }, children);

/** @type {(...children: Content[]) => HTMLElement} */
export const note = (...children) => el("p", { className: "note" }, children);

/** @type {(...children: Content[]) => HTMLElement} */
export const warning = (...children) => el("p", { className: "warning" }, children);

/** @type {(...children: Content[]) => HTMLElement} */
export const alertLine = (...children) => el("p", { className: "error", role: "alert" }, children);

/** @param {string} colour */
export const swatch = (colour) => el("span", { className: "key", style: `background:${colour}` });

/** @typedef {Record<string, string | number>} Query */

/** @type {(path: string, query: Query) => string} */
export const address = (path, query) =>
  `${path}?${new URLSearchParams(Object.entries(query).map(([name, value]) => [name, String(value)]))}`;

/** @type {(path: string, query: Query, text: string, properties?: Properties<"a">) => HTMLAnchorElement} */
export const link = (path, query, text, properties) => el("a", { href: address(path, query), ...properties }, text);

/** @type {(headers: Content[], rows: Content[][], properties?: Properties<"table">) => HTMLElement} */
export function table(headers, rows, properties) {
  const head = headers.map((text) => el("th", { scope: "col" }, text));
  const body = rows.map((row) => el("tr", null, ...row.map((cell) => el("td", null, cell))));
  return el("table", properties, el("thead", null, el("tr", null, head)), el("tbody", null, body));
}

/** @typedef {[name: string, value: Content] | false} Fact */

/** @param {Fact[]} pairs */
export function facts(pairs) {
  const entries = pairs.map((pair) => pair && el("div", null, el("dt", null, pair[0]), el("dd", null, pair[1])));
  return el("dl", { className: "facts" }, entries);
}

/** @type {(options: string[][], properties?: Properties<"select">) => HTMLSelectElement} */
export const select = (options, properties) =>
  el("select", properties, ...options.map(([value, text]) => el("option", { value }, text)));

/** @param {HTMLCanvasElement} canvas */
export const contextOf = (canvas) => /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));

// Building the page. Strings only ever become text nodes, so markup in a name stays text.

import { ZONE, dateText, timeText } from "./time.js";
import { inFormWords } from "./wording.js";

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<Omit<HTMLElementTagNameMap[Tag], "style">>} properties
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  fill(element, ...children);
  return element;
}

/** @param {Element} element @param {...Child} children */
export function fill(element, ...children) {
  element.replaceChildren(...children.filter((child) => child instanceof Node || typeof child === "string"));
}

/**
 * Like `fill`, but whatever had the focus keeps it, or hands it to its like in the new content.
 * @param {HTMLElement} element @param {...Child} children
 */
export function refill(element, ...children) {
  const focused = document.activeElement;
  const hadFocus = focused instanceof HTMLElement && focused !== element && element.contains(focused);
  const identity = hadFocus && identityOf(focused);
  fill(element, ...children);
  if (!hadFocus) return;
  const alike = [...element.querySelectorAll(focused.tagName)].find((other) => identityOf(other) === identity);
  const heir = /** @type {HTMLElement} */ (focused.isConnected ? focused : (alike ?? find("main")));
  heir.focus({ preventScroll: true });
}

/** @param {Element} control @returns {string} Its name, and that of its row. */
function identityOf(control) {
  return JSON.stringify([control.ariaLabel ?? control.textContent, control.closest("tr")?.cells[0].textContent]);
}

/** @param {string} selector @returns {HTMLElement} */
export function find(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

/** @param {string} label @param {() => unknown} onclick @param {string} [className] @returns {HTMLButtonElement} */
export function button(label, onclick, className = "") {
  return h("button", { type: "button", className, onclick }, label);
}

/** @param {string} text @returns {HTMLElement} It says that all is well now, which an outage makes unknown. */
export function liveBadge(text) {
  return h("span", { className: "badge good live" }, text);
}

/** @param {string} text @param {"good" | "info" | "warn" | "bad" | "plain"} tone @returns {HTMLElement} */
export function badge(text, tone) {
  return h("span", { className: `badge ${tone}` }, text);
}

/** @param {string} message @param {"good" | "warn" | "bad" | "plain"} tone @returns {HTMLElement} */
export function notice(message, tone) {
  // The service writes UTC, and the rest of the page is in the browser's zone.
  const local = inFormWords(message).replace(
    /\d{4}-\d\d-\d\dT[\d:]{8}Z/g,
    (utc) => `${dateText(Date.parse(utc) / 1000)} (${ZONE})`,
  );
  const sentence = local.charAt(0).toUpperCase() + local.slice(1);
  return h("p", { className: `notice ${tone}`, role: tone === "bad" ? "alert" : null }, sentence);
}

/** @param {unknown} error @returns {HTMLElement} */
export function errorNotice(error) {
  return notice(error instanceof Error ? error.message : String(error), "bad");
}

/** @param {string} title @param {Child[]} actions @param {...Child} content @returns {HTMLElement} */
export function card(title, actions, ...content) {
  const heading = h(
    "div",
    { className: "heading" },
    h("h2", {}, title),
    h("div", { className: "actions" }, ...actions),
  );
  return h("section", { className: "card" }, heading, ...content);
}

/** @param {string} title @param {...Child} actions @returns {HTMLElement} */
export function pageHeading(title, ...actions) {
  document.title = `${title} · policy-keys`;
  return h("div", { className: "heading" }, h("h1", {}, title), h("div", { className: "actions" }, ...actions));
}

/** @param {string} text @returns {HTMLElement} */
export function empty(text) {
  return h("p", { className: "empty" }, text);
}

/**
 * Each cell carries its column's title, which a narrow screen shows in place of the header.
 * @param {string[]} titles
 * @param {Child[][]} rows
 * @returns {HTMLElement}
 */
export function table(titles, rows) {
  /** @param {Child} content @param {number} column */
  const cell = (content, column) => {
    const element = h("td", {}, content);
    element.dataset.title = titles[column];
    return element;
  };
  /** @param {string} title */
  const heading = (title) => h("th", { scope: "col" }, title || h("span", { className: "unseen" }, "Actions"));
  const header = h("thead", {}, h("tr", {}, ...titles.map(heading)));
  return h("table", {}, header, h("tbody", {}, ...rows.map((row) => h("tr", {}, ...row.map(cell)))));
}

/** @param {string} text @returns {HTMLElement} A long id, cut to fit, whole in its tooltip. */
export function identifier(text) {
  return h("code", { className: "id", title: text }, text);
}

/** @param {string | (() => Promise<string>)} text Or what fetches it. @param {string} what @returns {HTMLButtonElement} */
export function copyButton(text, what) {
  const copy = async () => {
    // Browsers offer the clipboard only over HTTPS and on localhost.
    const write = async () => navigator.clipboard.writeText(typeof text === "string" ? text : await text());
    const copied = await write().then(
      () => true,
      () => false,
    );
    control.textContent = copied ? "Copied" : "Copy it by hand";
    setTimeout(() => (control.textContent = "Copy"), 2000);
  };
  const control = Object.assign(button("Copy", copy, "small"), { ariaLabel: `Copy ${what}` });
  return control;
}

/** @param {string} term @param {Child} value @param {string} [className] @returns {HTMLElement} For a `dl`. */
export function fact(term, value, className = "") {
  return h("div", { className }, h("dt", {}, term), h("dd", {}, value));
}

/** @param {string} term @param {string} text @returns {HTMLElement} */
export function copyableFact(term, text) {
  return fact(term, h("div", { className: "copyable" }, h("code", {}, text), copyButton(text, term)), "wide");
}

/** @param {string} base A hash that ends in ? or &. @param {number} skip @param {number} size @param {boolean} hasMore @returns {Child} */
export function pager(base, skip, size, hasMore) {
  const previous = skip > 0 && h("a", { href: `${base}skip=${Math.max(0, skip - size)}` }, "← Previous");
  const next = hasMore && h("a", { href: `${base}skip=${skip + size}` }, "Next →");
  return (previous || next) && h("p", { className: "pager" }, previous, next);
}

/** @param {number | null | undefined} seconds @param {boolean} toTheSecond @returns {HTMLElement} */
export function date(seconds, toTheSecond = false) {
  if (typeof seconds !== "number") return h("span", { className: "muted" }, "–");
  const utc = new Date(seconds * 1000).toISOString().replace(".000", "");
  return h("time", { dateTime: utc, title: utc }, (toTheSecond ? timeText : dateText)(seconds));
}

/** @returns {HTMLElement} */
export function zoneNote() {
  return h("p", { className: "muted footnote" }, `Times are in ${ZONE}.`);
}

/** The one on show. It outlives a redraw, so that no letter is lost. @type {HTMLInputElement | undefined} */
let searching;

/**
 * Its text is the parameter `search` in the page's address.
 * @param {string} label @param {URLSearchParams} query @param {() => void} changed Is called as one types.
 * @returns {HTMLElement}
 */
export function searchBox(label, query, changed) {
  const PAUSE_MILLISECONDS = 150;
  if (searching === document.activeElement && searching?.ariaLabel === label) return searching;
  const search = () => {
    query.delete("skip");
    query.set("search", box.value.trim());
    history.replaceState(null, "", `${location.hash.split("?")[0] || "#/keysets"}?${query}`);
    changed();
  };
  let timer = 0;
  const oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => box.isConnected && search(), PAUSE_MILLISECONDS);
  };
  const value = query.get("search") ?? "";
  const box = h("input", { type: "search", value, placeholder: label, ariaLabel: label, spellcheck: false, oninput });
  return (searching = box);
}

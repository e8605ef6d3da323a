// The console in a real browser. Set SCREENSHOTS to a directory to keep a picture of each page.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { after, test } from "node:test";
import axe from "axe-core";
import { chromium } from "playwright-core";
import { MASTER_KEY } from "./service.js";

const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
export const browser = await chromium.launch({
  executablePath,
  args: ["--disable-background-networking", "--no-proxy-server"],
});
after(() => browser.close());

/** Signs in, in a browser context of its own. */
export async function openConsole(url, { at = "", key = MASTER_KEY, ...options } = {}) {
  const page = await browser.newPage({
    timezoneId: "Europe/Berlin",
    viewport: { width: 1200, height: 800 },
    ...options,
  });
  page.setDefaultTimeout(Number(process.env.BROWSER_TIMEOUT ?? 30_000));
  const problems = [];
  page.on("console", (message) => ["error", "warning"].includes(message.type()) && problems.push(message.text()));
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => {
    const target = request.url().replace(/^blob:/, "");
    if (!target.startsWith(url) || target.includes(key)) problems.push(target);
  });

  const dialog = page.getByRole("dialog");
  const ui = {
    page,
    dialog,
    problems,
    click: (name, within = page) => within.getByRole("button", { name, exact: true }).first().click(),
    type: (label, text) => page.getByLabel(label, { exact: true }).fill(text),
    see: (text) => page.getByText(text).first().waitFor(),
    row: (text) => page.getByRole("row").filter({ hasText: text }),
    go: (hash) => page.evaluate((hash) => (location.hash = `#/${hash}`), hash),
    async confirm(name, outcome) {
      await ui.click(name, dialog);
      // Until then, the notice may be that of an earlier change.
      await dialog.waitFor({ state: "detached" });
      await page.locator("#notices").getByText(outcome).first().waitFor();
    },
    shot: (name) => look(page, name),
  };
  await page.goto(`${url}/console${at}`);
  await ui.type("Access key", key);
  await page.keyboard.press("Enter");
  return ui;
}

/**
 * Every scenario fails on a console error, or on a request that leaves the service or holds the key in its URL. `refusals`
 * is how many requests may fail.
 */
function scenario(url, name, { refusals = 0, ...options }, steps) {
  test(name, async (context) => {
    const ui = await openConsole(url, options);
    context.after(() => ui.page.close());
    await steps(ui);
    const stored = await ui.page.evaluate(() => [localStorage.length, sessionStorage.length, document.cookie]);
    assert.deepEqual(stored, [0, 0, ""]);
    // The browser itself logs each request that fails.
    const others = ui.problems.filter((problem) => !problem.startsWith("Failed to load resource"));
    assert.deepEqual(others, []);
    if (refusals !== "any") assert.equal(ui.problems.length, refusals, ui.problems.join("\n"));
  });
}

export function scenariosAt(url) {
  return (...rest) => scenario(url, ...rest);
}

/** Fails if the page is wider than its window, or if axe-core finds anything. */
export async function look(page, name) {
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${name} is too wide`);
  const overflows = (cards) => cards.some((card) => card.scrollWidth > card.clientWidth);
  assert.ok(!(await page.locator("main .card").evaluateAll(overflows)), `${name} overflows a card`);
  await page.evaluate(axe.source);
  // The page's policy does not let axe-core fetch the style sheet a second time.
  const { violations } = await page.evaluate(() => globalThis.axe.run({ preload: false }));
  const found = violations.map(({ id, nodes }) => `${name}: ${id} at ${nodes[0].html}`);
  assert.deepEqual(found, []);
}

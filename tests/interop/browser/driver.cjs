// Drives one Chromium for test_browser.py. Each line of input is a JSON array, a command and its
// arguments; each line of output is `{"value": …}` or `{"error": …}`. The end of input closes the browser.

const { createInterface } = require("node:readline");
const { chromium } = require("playwright-core");

const FLAGS = [
  "--disable-background-networking",
  "--no-proxy-server",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.*",
];

let browser, page, seen, mocks;

const commands = {
  async newTab(options) {
    await page?.context().close();
    page = await browser.newPage(options);
    [seen, mocks] = [{ requests: [], responses: [], faults: [] }, new Map()];
    const { requests, responses, faults } = seen;
    page.on("request", (request) => requests.push(request.url()));
    page.on("response", (response) => response.ok() && responses.push(response.url()));
    page.on("pageerror", (failure) => faults.push(String(failure)));
    page.on("console", (line) => /Content Security Policy/i.test(line.text()) && faults.push(line.text()));
  },
  /** Answers a URL in its server's place, from now on. */
  async mock(url, status, json) {
    const isNew = !mocks.has(url);
    mocks.set(url, { status, json });
    if (isNew) await page.route(url, (route) => route.fulfill(mocks.get(url)).catch(() => null));
  },
  goto: (url) => page.goto(url).then(() => null),
  click: (selector) => page.click(selector),
  fill: (selector, text) => page.fill(selector, text),
  evaluate: (expression) => page.evaluate(expression),
  /** The text of each match that is visible. */
  texts: (selector) =>
    page.$$eval(selector, (all) => all.filter((it) => it.checkVisibility()).map((it) => it.innerText ?? it.textContent)),
  seen: (kind) => seen[kind],
};

async function main() {
  browser = await chromium.launch({ executablePath: process.argv[2], args: FLAGS });
  for await (const line of createInterface({ input: process.stdin })) {
    const [name, ...values] = JSON.parse(line);
    try {
      console.log(JSON.stringify({ value: (await commands[name](...values)) ?? null }));
    } catch (failure) {
      console.log(JSON.stringify({ error: String(failure) }));
    }
  }
  await browser.close();
}

main();

// Opens pages in a real browser, and collects the first thing that each prints or throws.
import { until } from "../_support/deadline.ts";
import { type Scratch, scratch, serve, start } from "../_support/project.ts";

export const ISOLATION = {
  "cross-origin-opener-policy": "same-origin",
  "cross-origin-embedder-policy": "require-corp",
};

/** A page that runs `script`, reports to the URL in its query, and goes where the answer says. */
export function pageFor(script: string) {
  return `<!doctype html>
<script>
  let report = async (body) => {
    report = () => {};
    const response = await fetch(location.search.slice(1), { method: "POST", body });
    location = await response.text();
  };
  console.log = (value) => report(String(value));
  onerror = (message) => report(message);
  onunhandledrejection = ({ reason }) => report(String(reason));
</script>
<script type="module" src="${script}"></script>`;
}

/** With no proxy and no name look-ups, it can reach only the test's servers. */
const FIREFOX_SETTINGS = {
  "network.proxy.type": 0,
  "network.dns.disabled": true,
  "network.trr.mode": 5,
  "network.captive-portal-service.enabled": false,
  "network.connectivity-service.enabled": false,
  "datareporting.policy.dataSubmissionEnabled": false,
  "browser.aboutwelcome.enabled": false,
};

const LAUNCHERS = {
  Chromium: (profile: Scratch, url: string) =>
    start(Deno.env.get("CHROMIUM") ?? "chromium", [
      "--headless",
      "--disable-gpu",
      "--disable-quic",
      "--no-first-run",
      "--no-proxy-server",
      "--disable-background-networking",
      "--disable-component-update",
      "--disable-sync",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
      "--enable-logging=stderr",
      `--user-data-dir=${profile.path}`,
      ...Deno.uid() === 0 ? ["--no-sandbox"] : [],
      url,
    ]),
  Firefox(profile: Scratch, url: string) {
    const lines = Object.entries(FIREFOX_SETTINGS)
      .map(([name, value]) => `user_pref("${name}", ${value});`);
    profile.write("user.js", lines.join("\n"));
    return start(
      Deno.env.get("FIREFOX") ?? "firefox-esr",
      ["--headless", "--no-remote", "--profile", profile.path, url],
      { env: { HOME: profile.path } },
    );
  },
};

export type Browser = keyof typeof LAUNCHERS;
export const BROWSERS = Object.keys(LAUNCHERS) as Browser[];

/** One run of the browser visits all the pages of `pageFor`, since starting it takes longest. */
export async function visit<Name extends string>(
  browser: Browser,
  pages: Record<Name, string>,
) {
  const names = Object.keys(pages) as Name[];
  const reports = {} as Record<Name, string>;
  const next = () => names.find((name) => !(name in reports));
  const nextUrl = (): string =>
    next() ? `${pages[next()!]}?${collector.url}` : "about:blank";
  await using collector = serve(async (request) => {
    reports[next()!] = await request.text();
    return new Response(nextUrl(), {
      headers: { "access-control-allow-origin": "*" },
    });
  });
  using profile = scratch();
  await using child = LAUNCHERS[browser](profile, nextUrl());
  try {
    for (const name of names) await until(() => name in reports, 60_000);
  } catch (cause) {
    const seen = `${JSON.stringify(reports, null, 2)}\n${child.output()}`;
    throw new Error(`${browser} sent no report of ${next()}\n${seen}`, {
      cause,
    });
  } finally {
    child.kill("SIGTERM");
    await child.status;
  }
  return reports;
}

// The page's connection to its site: the status, polling for other data, and sending commands.
//
// The connection is "connecting", then "live" or "lost" by turns, and finally "ended". The server
// then waits for the page to fetch what it wants to keep, and to leave.

// The server answers a request for the status within half a second, even if nothing is new.
const STATUS_TIMEOUT_MS = 2500;
const REQUEST_TIMEOUT_MS = 10_000;
// The last part of a timeout, which begins only when the page runs.
const GRACE_MS = 500;
const RETRY_AFTER_MS = 1000;
// The least pause between two polls, in which the page can react to its user.
const MIN_PAUSE_MS = 10;
const SHOW_REPLY_MS = 4000;
const SHOW_ERROR_MS = 16_000;
const HTTP_FORBIDDEN = 403;
// How long the page may delay the end of its site, in order to keep answers.
const MAX_KEEPING_MS = 5000;
const N_KEEPING_REQUESTS = 4;
// By this name the server knows which pages are open.
const PAGE = Math.random().toString(36).slice(2);

const statusListeners = [];
const connectionListeners = [];
let latestStatus = null;
let connection = "connecting";
let replyTimer;
const keptAnswers = new Map(); // by URL
let keepUntilMs = null;
let hasLeft = false;

/** Calls `listener(status)` with each live status, beginning with the latest if there is one. */
export function onStatus(listener) {
  statusListeners.push(listener);
  if (latestStatus) listener(latestStatus);
}

/**
 * Calls `listener(connection, status, reason)` after each poll of the status, even a failed one.
 * `status` is the latest, or null. A lost connection's `reason` is "stuck", "refused", "gone", or
 * "closing" if the site was closing its files.
 */
export function onConnection(listener) {
  connectionListeners.push(listener);
}

/** Long-polls the status until the session ends. After a lost connection, it keeps trying. */
export async function trackStatus() {
  while (connection !== "ended") {
    let status;
    try {
      const after = latestStatus?.number ?? -1;
      status = await get(`/api/status?after=${after}&page=${PAGE}`, STATUS_TIMEOUT_MS);
    } catch (error) {
      setConnection("lost", reasonOf(error));
      await sleep(RETRY_AFTER_MS);
      continue;
    }
    const isAnotherServer = latestStatus && status.instance !== latestStatus.instance;
    if (isAnotherServer) {
      location.reload();
      return;
    }
    latestStatus = status;
    if (status.is_live || status.phase === "ended") notify(statusListeners, status);
    if (status.phase === "ended") setConnection("ended");
    else if (status.is_live) setConnection("live");
    else setConnection("lost", "stuck");
  }
}

function reasonOf(error) {
  if (error.httpStatus === HTTP_FORBIDDEN) return "refused";
  return latestStatus?.phase === "ending" ? "closing" : "gone";
}

/**
 * After the end, fetches the answers to `urls` for `poll`, as many as there is time for. Returns
 * those that it got.
 */
export async function keepAnswers(urls) {
  keepUntilMs ??= performance.now() + MAX_KEEPING_MS;
  const remaining = urls[Symbol.iterator]();
  const answers = [];
  const fetchRemaining = async () => {
    for (const url of remaining) {
      if (performance.now() > keepUntilMs) return;
      const answer = await get(url);
      keptAnswers.set(url, answer);
      answers.push(answer);
    }
  };
  await Promise.allSettled(Array.from({ length: N_KEEPING_REQUESTS }, fetchRemaining));
  return answers;
}

/** Tells a live site's server that it need not wait for this page. */
export function leave() {
  if (hasLeft || latestStatus?.mode !== "live") return;
  hasLeft = connection === "ended"; // otherwise the browser's Back button may bring it back
  const headers = { "Content-Type": "application/json" };
  fetch(`/api/leave?page=${PAGE}`, { method: "POST", headers, keepalive: true }).catch(() => {});
}

export function hasEnded() {
  return connection === "ended";
}

/**
 * Fetches `nextUrl()` and calls `handle` with the answer, every `everyMs`, while the page is live
 * and visible. A URL of null skips a round. It waits for `handle`, so a slow page polls less often.
 * Once the server has gone, the answers are those that were kept; for others it calls `onNotKept`.
 */
export async function poll(nextUrl, everyMs, handle, onNotKept = () => {}) {
  for (;;) {
    const startMs = performance.now();
    const url = (connection === "live" || hasEnded()) && !document.hidden ? nextUrl() : null;
    let data = keptAnswers.get(url) ?? null;
    // A failed request is ignored: `trackStatus` decides whether the connection is lost.
    if (url && !hasLeft) data ??= await get(url).catch(() => null);
    try {
      if (data !== null) await handle(data);
      else if (url && hasEnded()) onNotKept();
    } catch (error) {
      reportError(error);
    }
    const elapsedMs = performance.now() - startMs;
    await sleep(Math.max(MIN_PAUSE_MS, everyMs - elapsedMs));
  }
}

/** Posts to /api/VERB. Shows the reply to the operator, and returns it as `{ text, is_error }`. */
export async function post(verb, body) {
  const reply = await send(verb, body);
  showReply(reply);
  return reply;
}

/** Posts a command, as `{ action, subject, value }`. */
export function command(request) {
  return post("command", request);
}

async function get(url, timeoutMs = REQUEST_TIMEOUT_MS) {
  const response = await fetch(url, { signal: timeoutSignal(timeoutMs) });
  if (!response.ok) {
    const error = new Error(await response.text());
    error.httpStatus = response.status;
    throw error;
  }
  return response.json();
}

async function send(verb, body) {
  try {
    const response = await fetch(`/api/${verb}`, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(body),
      signal: timeoutSignal(REQUEST_TIMEOUT_MS),
    });
    if (response.ok) return await response.json();
    return { text: await response.text(), is_error: true };
  } catch {
    return { text: "The site did not answer. Look at its terminal.", is_error: true };
  }
}

/** A page that has stood still, as while it loads the charts, first reads what came meanwhile. */
function timeoutSignal(timeoutMs) {
  const controller = new AbortController();
  sleep(timeoutMs - GRACE_MS).then(() => sleep(GRACE_MS)).then(() => controller.abort());
  return controller.signal;
}

function showReply({ text, is_error }) {
  const element = document.querySelector("#reply");
  element.textContent = is_error ? `Not done. ${text}` : text;
  element.className = is_error ? "refused" : "";
  clearTimeout(replyTimer);
  const showMs = is_error ? SHOW_ERROR_MS : SHOW_REPLY_MS;
  replyTimer = setTimeout(() => element.replaceChildren(), showMs);
}

function setConnection(state, reason) {
  connection = state;
  document.body.dataset.connection = state;
  notify(connectionListeners, state, latestStatus, reason);
}

/** Calls every listener, even if one of them throws. */
function notify(listeners, ...args) {
  for (const listener of listeners) {
    try {
      listener(...args);
    } catch (error) {
      reportError(error);
    }
  }
}

function sleep(ms) {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

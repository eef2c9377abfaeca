// What the page does when its site ends, and takes the server with it: it keeps the charts' data in
// memory, and leaves a summary for gone.html, which a reload then shows.

import { allChartUrls, OUTLINE_URL } from "./charts/queries.js";
import { keepAnswers, leave, onConnection } from "./connection.js";

// gone.html reads it. It holds the page's closing words, and no data.
const SUMMARY_KEY = "ending";

export function mount() {
  // A browser has service workers only on loopback or with HTTPS.
  navigator.serviceWorker?.register("/service_worker.js").catch(() => {});
  addEventListener("pagehide", leave);
  onConnection((connection, status) => {
    if (connection === "live") sessionStorage.removeItem(SUMMARY_KEY);
    if (connection === "ended") end(status);
  });
}

async function end({ assessment }) {
  const shown = document.querySelectorAll("#banner, #verdict-recording p");
  const findings = assessment?.findings.map((finding) => finding.text) ?? [];
  const lines = new Set([...[...shown].map((line) => line.textContent), ...findings]);
  sessionStorage.setItem(SUMMARY_KEY, JSON.stringify([...lines]));
  if (!navigator.serviceWorker?.controller) {
    // A reload would end at the browser's own error page, so the browser asks first.
    addEventListener("beforeunload", (event) => event.preventDefault());
  }
  const [outline] = await keepAnswers([OUTLINE_URL]);
  if (outline) await keepAnswers(allChartUrls(outline));
  leave();
}

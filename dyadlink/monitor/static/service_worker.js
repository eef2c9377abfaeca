// Shows gone.html, in place of the browser's own error page, when the monitor's address is opened
// and nothing answers. It stores that one file, and passes everything else on untouched.

const CACHE = "dyadlink";
const GONE_URL = "/static/gone.html";

addEventListener("install", (event) => {
  // Where the browser can, the pages' polls do not even wake this worker.
  event.addRoutes?.({ condition: { requestMode: "cors" }, source: "network" })?.catch(() => {});
  event.waitUntil(caches.open(CACHE).then((cache) => cache.add(GONE_URL)).then(skipWaiting));
});

addEventListener("activate", (event) => {
  // A preloaded request is the browser's own, with the headers that access control goes by.
  event.waitUntil(Promise.all([registration.navigationPreload?.enable(), clients.claim()]));
});

addEventListener("fetch", (event) => {
  if (event.request.mode === "navigate") event.respondWith(navigate(event));
});

async function navigate({ preloadResponse, request }) {
  try {
    return (await preloadResponse) ?? (await fetch(request));
  } catch (error) {
    if (new URL(request.url).pathname !== "/") throw error;
    const page = await caches.match(GONE_URL);
    // Without the server's headers, which would forbid the page's inline script.
    return new Response(await page.text(), { headers: { "Content-Type": "text/html" } });
  }
}

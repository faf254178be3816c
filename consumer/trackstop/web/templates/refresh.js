const PERIOD_MS = 3000;
const PATIENCE_MS = 15000;

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  // Old figures under a notice are of more use than an error in their place.
  if (!response.ok && response.status !== 404) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  const [shown, next] = [document, fresh].map((page) => page.querySelector("main"));
  // Replacing the page would drop a selection, such as a command that is being copied.
  if (!getSelection().isCollapsed || shown.isEqualNode(next)) return;
  const offsets = [...shown.querySelectorAll(".scroll")].map((table) => table.scrollLeft);
  const link = shown.contains(document.activeElement) && document.activeElement.getAttribute("href");
  shown.replaceWith(next);
  next.querySelectorAll(".scroll").forEach((table, index) => (table.scrollLeft = offsets[index] ?? 0));
  [...next.querySelectorAll("a")].find((a) => a.getAttribute("href") === link)?.focus({ preventScroll: true });
  document.title = fresh.title;
}

async function tick() {
  if (!document.hidden) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(tick, PERIOD_MS);
}

setTimeout(tick, PERIOD_MS);

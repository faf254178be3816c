const PERIOD_MS = 3000;
const PATIENCE_MS = 15000;
const FOCUSABLE = "a, summary, [tabindex]";

// What stays the same about a control from one version of the page to the next.
function identity(control) {
  return control.getAttribute("href") ?? `${control.tagName} ${control.closest("[id]")?.id}`;
}

// Put `next` in place of `shown`, keeping what is unfolded, scrolled and focused.
function swap(shown, next) {
  const offsets = [...shown.querySelectorAll(".scroll")].map((table) => table.scrollLeft);
  const focused = shown.contains(document.activeElement) && identity(document.activeElement);
  shown.replaceWith(next);
  next.querySelectorAll(".scroll").forEach((table, index) => (table.scrollLeft = offsets[index] ?? 0));
  [...next.querySelectorAll(FOCUSABLE)].find((control) => identity(control) === focused)?.focus({ preventScroll: true });
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  // Old figures under a notice are of more use than an error in their place.
  if (!response.ok && response.status !== 404) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  const [shown, next] = [document, fresh].map((page) => page.querySelector("main"));
  for (const unfolded of shown.querySelectorAll("details[open]")) {
    fresh.getElementById(unfolded.id)?.setAttribute("open", "");
  }
  // Replacing the page would drop a selection, such as a command that is being copied.
  if (!getSelection().isCollapsed || shown.isEqualNode(next)) return;
  swap(shown, next);
  document.title = fresh.title;
}

async function tick() {
  const began = performance.now();
  if (!document.hidden) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  // A huge page, or a busy service, is asked less often.
  setTimeout(tick, Math.min(Math.max(PERIOD_MS, 5 * (performance.now() - began)), 2 * PATIENCE_MS));
}

setTimeout(tick, PERIOD_MS);

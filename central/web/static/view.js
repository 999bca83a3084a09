// The server renders every page completely. This script draws the charts and refreshes the parts marked
// data-live. It follows links by replacing <main>, so that the chart library is loaded only once.
"use strict";

const REFRESH_MS = 10000;
const plotlyAddress = document.currentScript.dataset.plotly;
const main = () => document.querySelector("main");
let plotly; // a promise that resolves when the chart library has loaded
let shownAddress = location.pathname + location.search;
let latestNavigation = 0; // counts navigations, so that a slow reply to an earlier one is ignored
let lastAnswer = new Date();

function loadPlotly() {
  plotly ??= new Promise((resolve, reject) => {
    const onerror = () => { plotly = undefined; reject(new Error("the chart library did not load")); };
    document.head.append(Object.assign(document.createElement("script"), { src: plotlyAddress, onload: resolve, onerror }));
  });
  return plotly;
}

async function draw(chart) {
  const { data, layout } = JSON.parse(chart.querySelector("script").textContent);
  await loadPlotly();
  if (!chart.isConnected) return;
  layout.font.family = getComputedStyle(chart).fontFamily;
  // On a touch screen, dragging must scroll the page and not zoom the chart.
  layout.dragmode = chart.dataset.zoom && matchMedia("(pointer: fine)").matches ? "zoom" : false;
  await Plotly.newPlot(chart, data, layout, { displayModeBar: false, responsive: true, doubleClick: false, showTips: false });
  chart.on("plotly_click", ({ points }) => points[0].customdata && navigate(points[0].customdata));
  chart.on("plotly_relayout", (change) => {
    if (!("xaxis.range[0]" in change)) return;
    const address = new URL(chart.dataset.zoom, location);
    const iso = (seconds) => new Date(1000 * seconds).toISOString().replace(".000", "");
    address.searchParams.set("from", iso(Math.floor(change["xaxis.range[0]"])));
    address.searchParams.set("to", iso(Math.ceil(change["xaxis.range[1]"])));
    navigate(address);
  });
  chart.dataset.drawn = "";
}

// Returns [whether the status was OK, the parsed page].
async function fetchPage(address, timeoutMs) {
  // Resolve against the origin, because fetch refuses a URL that contains a user name and password.
  const response = await fetch(new URL(address, location.origin), { signal: AbortSignal.timeout(timeoutMs) });
  return [response.ok, new DOMParser().parseFromString(await response.text(), "text/html")];
}

function keepingFocus(change) {
  const id = document.activeElement.id;
  change();
  document.getElementById(id)?.focus({ preventScroll: true });
}

// Shows the "Stale" banner if the server did not answer, and hides it if it did.
function updateStaleBanner(isFresh) {
  const banner = document.getElementById("unreachable");
  if (isFresh) lastAnswer = new Date();
  banner.querySelector("span").textContent = lastAnswer.toLocaleString();
  banner.hidden = isFresh;
}

// Shows another page without a full reload. `isNew` is false for the browser's Back and Forward buttons.
async function navigate(target, isNew = true) {
  const { pathname, search } = new URL(target, location);
  const navigation = ++latestNavigation;
  main().setAttribute("aria-busy", "true");
  const [, page] = await fetchPage(pathname + search, 120000).catch(() => []);
  if (navigation !== latestNavigation) return;
  if (!page?.querySelector("main")) return location.assign(pathname + search);
  const isOtherPage = !shownAddress.startsWith(pathname + "?") && shownAddress !== pathname;
  shownAddress = pathname + search;
  if (isNew) history.pushState(null, "", shownAddress);
  document.title = page.title;
  document.querySelectorAll(".chart[data-drawn]").forEach((chart) => Plotly.purge(chart));
  keepingFocus(() => main().replaceWith(page.querySelector("main")));
  if (document.activeElement === document.body) main().focus({ preventScroll: true });
  if (isNew && (isOtherPage || main().querySelector(".chart")?.getBoundingClientRect().top < 0)) scrollTo(0, 0);
  updateStaleBanner(true);
  document.querySelectorAll(".chart").forEach(draw);
}

// Fetches the page's refresh URL, and replaces each data-live part that has changed.
async function refresh() {
  const content = main();
  if (!content.dataset.refresh || document.hidden) return;
  const [ok, page] = await fetchPage(content.dataset.refresh, 30000).catch(() => []);
  updateStaleBanner(Boolean(ok));
  if (!ok) return;
  for (const part of content.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (fresh && !fresh.isEqualNode(part)) keepingFocus(() => part.replaceWith(fresh));
  }
}

function scheduleRefresh() {
  setTimeout(() => refresh().finally(scheduleRefresh), REFRESH_MS);
}

document.addEventListener("click", (event) => {
  const link = event.target.closest("a[href]:not([data-download], .skip)");
  if (link && !(event.ctrlKey || event.metaKey || event.shiftKey || event.altKey)) {
    event.preventDefault();
    navigate(link.href);
  }
});
document.addEventListener("submit", (event) => {
  if ("download" in event.target.dataset) return;
  event.preventDefault();
  navigate(`${event.target.action}?${new URLSearchParams(new FormData(event.target))}`);
});
addEventListener("popstate", () => shownAddress !== location.pathname + location.search && navigate(location.href, false));
document.addEventListener("visibilitychange", refresh);
scheduleRefresh();
document.querySelectorAll(".chart").forEach(draw);

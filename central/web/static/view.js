// The server writes every page whole. This draws its charts, keeps its live parts fresh, and follows links in
// place so that the chart library is loaded once.
"use strict";

const REFRESH_MS = 10000;
const plotlyAddress = document.currentScript.dataset.plotly;
const main = () => document.querySelector("main");
let plotly, shown = location.pathname + location.search, newestVisit = 0, lastAnswer = new Date();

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
  // A finger must be able to scroll the page.
  layout.dragmode = chart.dataset.zoom && matchMedia("(pointer: fine)").matches ? "zoom" : false;
  await Plotly.newPlot(chart, data, layout, { displayModeBar: false, responsive: true, doubleClick: false, showTips: false });
  chart.on("plotly_click", ({ points }) => points[0].customdata && visit(points[0].customdata));
  chart.on("plotly_relayout", (change) => {
    if (!("xaxis.range[0]" in change)) return;
    const address = new URL(chart.dataset.zoom, location);
    const iso = (seconds) => new Date(1000 * seconds).toISOString().replace(".000", "");
    address.searchParams.set("from", iso(Math.floor(change["xaxis.range[0]"])));
    address.searchParams.set("to", iso(Math.ceil(change["xaxis.range[1]"])));
    visit(address);
  });
  chart.dataset.drawn = "";
}

async function fetchPage(address, patienceMs) {
  // By its origin, since fetch refuses an address that holds a name and password.
  const response = await fetch(new URL(address, location.origin), { signal: AbortSignal.timeout(patienceMs) });
  return [response.ok, new DOMParser().parseFromString(await response.text(), "text/html")];
}

function keepingFocus(change) {
  const id = document.activeElement.id;
  change();
  document.getElementById(id)?.focus({ preventScroll: true });
}

function heard(isFresh) {
  const banner = document.getElementById("unreachable");
  if (isFresh) lastAnswer = new Date();
  banner.querySelector("span").textContent = lastAnswer.toLocaleString();
  banner.hidden = isFresh;
}

async function visit(target, isNew = true) {
  const { pathname, search } = new URL(target, location), number = ++newestVisit;
  main().setAttribute("aria-busy", "true");
  const [, page] = await fetchPage(pathname + search, 120000).catch(() => []);
  if (number !== newestVisit) return;
  if (!page?.querySelector("main")) return location.assign(pathname + search);
  const isElsewhere = !shown.startsWith(pathname + "?") && shown !== pathname;
  shown = pathname + search;
  if (isNew) history.pushState(null, "", shown);
  document.title = page.title;
  document.querySelectorAll(".chart[data-drawn]").forEach((chart) => Plotly.purge(chart));
  keepingFocus(() => main().replaceWith(page.querySelector("main")));
  if (document.activeElement === document.body) main().focus({ preventScroll: true });
  if (isNew && (isElsewhere || main().querySelector(".chart")?.getBoundingClientRect().top < 0)) scrollTo(0, 0);
  heard(true);
  document.querySelectorAll(".chart").forEach(draw);
}

async function refresh() {
  const own = main();
  if (own.dataset.refresh && !document.hidden) {
    const [ok, page] = await fetchPage(own.dataset.refresh, 30000).catch(() => []);
    heard(Boolean(ok));
    for (const part of ok ? own.querySelectorAll("[data-live]") : []) {
      const fresh = page.getElementById(part.id);
      if (fresh && !fresh.isEqualNode(part)) keepingFocus(() => part.replaceWith(fresh));
    }
  }
}

document.addEventListener("click", (event) => {
  const link = event.target.closest("a[href]:not([data-download], .skip)");
  if (link && !(event.ctrlKey || event.metaKey || event.shiftKey || event.altKey)) {
    event.preventDefault();
    visit(link.href);
  }
});
document.addEventListener("submit", (event) => {
  if ("download" in event.target.dataset) return;
  event.preventDefault();
  visit(`${event.target.action}?${new URLSearchParams(new FormData(event.target))}`);
});
addEventListener("popstate", () => shown !== location.pathname + location.search && visit(location.href, false));
document.addEventListener("visibilitychange", refresh);
(function again() { setTimeout(() => refresh().finally(again), REFRESH_MS); })();
document.querySelectorAll(".chart").forEach(draw);

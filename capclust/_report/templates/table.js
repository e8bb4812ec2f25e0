// The table of clusters, and its link to the map. Users' text reaches the page only as text nodes.
"use strict";

const table = document.getElementById("clusters");
const rows = new Map([...table.tBodies[0].rows].map((row) => [Number(row.dataset.cluster), row]));
const map = document.getElementById("map") && createMap(
  JSON.parse(document.getElementById("data").textContent),
  { describe, choose: (cluster) => choose(cluster, false) },
);
let chosen = null;

function choose(cluster, zoom) {
  rows.get(chosen)?.removeAttribute("aria-current");
  chosen = cluster;
  const row = rows.get(cluster);
  if (row) {
    row.setAttribute("aria-current", "true");
    const box = table.parentElement;
    if (!zoom) box.scrollTop = row.offsetTop - box.clientHeight / 2;
  }
  map?.show(cluster, zoom);
}

function describe(cluster) {
  const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent.trim());
  const cells = [...(rows.get(cluster)?.cells ?? [])].map((cell) => cell.textContent.trim());
  const lines = cells.map((text, at) => text && `${headings[at]}: ${text}`).filter(Boolean);
  return lines.join("\n") || `Cluster: ${cluster}`;
}

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const words = new Intl.Collator(undefined, { numeric: true });
  const order = (one, other) => {
    const [a, b] = [one, other].map((row) => row.cells[heading.cellIndex]);
    return sign * ("v" in a.dataset ? a.dataset.v - b.dataset.v : words.compare(a.textContent, b.textContent));
  };
  table.tBodies[0].append(...[...rows.values()].sort(order));
}

for (const button of table.tHead.querySelectorAll("button")) {
  button.addEventListener("click", () => sortBy(button.parentElement));
}
for (const [cluster, row] of rows) {
  row.addEventListener("click", () => choose(cluster, true));
  row.addEventListener("keydown", (event) => event.key === "Enter" && choose(cluster, true));
}

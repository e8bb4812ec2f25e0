// The tables, and their links to the map and the finder. Users' text reaches the page only as text nodes.
"use strict";

const readData = (id) => JSON.parse(document.getElementById(id)?.textContent ?? "null");
const table = document.getElementById("clusters");
const rows = new Map([...table.tBodies[0].rows].map((row) => [Number(row.dataset.cluster), row]));
const finder = document.getElementById("rows") && createFinder(readData("rows"), (row) => chooseRow(row, true));
const map = document.getElementById("map") && createMap(readData("data"), {
  describe,
  choose: (found) => (finder && "row" in found ? chooseRow(found.row, false) : found.cluster >= 0 && choose(found.cluster, false)),
});
let chosen = null;

function mark(cluster, scrolls) {
  rows.get(chosen)?.removeAttribute("aria-current");
  chosen = cluster;
  const [row, box] = [rows.get(cluster), table.parentElement];
  row?.setAttribute("aria-current", "true");
  if (row && scrolls) box.scrollTop = row.offsetTop - box.clientHeight / 2;
}

function choose(cluster, zoom) {
  mark(cluster, !zoom);
  map?.show(cluster, zoom);
}

function chooseRow(row, zoom) {
  finder.show(row);
  mark(finder.clusterOf(row), true);
  map?.showRow(row, zoom);
}

function describe({ cluster, row }) {
  if (finder && row !== undefined) return finder.describe(row);
  if (cluster < 0) return "This row was left out.";
  const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent.trim());
  const cells = [...(rows.get(cluster)?.cells ?? [])].map((cell) => cell.textContent.trim());
  const lines = cells.map((text, at) => text && `${headings[at]}: ${text}`).filter(Boolean);
  return lines.join("\n") || `Cluster: ${cluster}`;
}

// A cell that holds a number has its value in `data-v`. Empty cells come last either way.
function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const [words, body] = [new Intl.Collator(undefined, { numeric: true }), heading.closest("table").tBodies[0]];
  const order = (one, other) => {
    const [a, b] = [one, other].map((row) => row.cells[heading.cellIndex]);
    const isEmpty = (cell) => !cell.textContent.trim();
    const areNumbers = "v" in a.dataset && "v" in b.dataset;
    return isEmpty(a) - isEmpty(b) || sign * (areNumbers ? a.dataset.v - b.dataset.v : words.compare(a.textContent, b.textContent));
  };
  body.append(...[...body.rows].sort(order));
}

// Each box that scrolls says so below it, and can be opened to its full height.
function updateScrollHint(box) {
  const sign = box.nextElementSibling;
  const count = [...box.querySelector("tbody").rows].filter((row) => !row.hidden).length;
  const [isTall, isWide] = [box.scrollHeight > box.clientHeight + 1, box.scrollWidth > box.clientWidth + 1];
  sign.hidden = !isTall && !isWide;
  sign.firstChild.textContent = `${isWide ? "More columns are to the right. " : ""}${isTall ? "Scroll the table for more rows, or " : ""}`;
  Object.assign(sign.lastChild, { hidden: !isTall, textContent: `show all ${count.toLocaleString("en")}` });
}

// Each list offers the values that are left by those before it.
function browse() {
  let left = [...rows.entries()];
  const lists = [...document.querySelectorAll("#browse select")];
  for (const list of lists) {
    const valueOf = (row) => row.querySelectorAll(".place")[list.dataset.place].textContent.trim();
    const before = list.selectedIndex > 0 ? list.value : null;
    const values = [...new Set(left.map(([, row]) => valueOf(row)))].sort(new Intl.Collator(undefined, { numeric: true }).compare);
    list.replaceChildren(new Option("all"), ...values.map((value) => new Option(value, value)));
    list.selectedIndex = values.indexOf(before) + 1;
    if (list.selectedIndex) left = left.filter(([, row]) => valueOf(row) === before);
  }
  const only = lists.some((list) => list.selectedIndex) ? new Set(left.map(([cluster]) => cluster)) : null;
  for (const [cluster, row] of rows) row.hidden = only !== null && !only.has(cluster);
  document.getElementById("browsed").textContent = only ? `${only.size} of ${rows.size} clusters are shown.` : "";
  map?.showOnly(only);
  updateScrollHint(table.parentElement);
}

function onActivate(element, act) {
  element.addEventListener("click", act);
  element.addEventListener("keydown", (event) => event.key === "Enter" && act());
}

for (const button of document.querySelectorAll("thead button")) {
  button.addEventListener("click", () => sortBy(button.parentElement));
}
for (const [cluster, row] of rows) onActivate(row, () => choose(cluster, true));
for (const row of document.querySelectorAll("tr[data-row]")) {
  onActivate(row, () => {
    chooseRow(Number(row.dataset.row), true);
    document.getElementById("row").scrollIntoView({ block: "nearest" });
  });
}
for (const box of document.querySelectorAll(".scrolls")) {
  box.nextElementSibling.lastChild.addEventListener("click", () => box.classList.add("open"));
  new ResizeObserver(() => updateScrollHint(box)).observe(box);
}
if (document.getElementById("browse")) {
  document.getElementById("browse").addEventListener("change", browse);
  browse();
}
addEventListener("beforeprint", () => (document.getElementById("solver").open = true));

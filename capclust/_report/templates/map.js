// The map, and the table of clusters that is linked to it. `drawing.py` describes the data.
// Users' text reaches the page only as text nodes.
"use strict";

const table = document.getElementById("clusters");
const rows = new Map([...table.tBodies[0].rows].map((row) => [Number(row.dataset.cluster), row]));
const map = document.getElementById("map") && drawMap(JSON.parse(document.getElementById("data").textContent));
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
  const note = document.createElement("div");
  note.className = "about";
  note.textContent = lines.join("\n") || `Cluster: ${cluster}`;
  return note;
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

// Leaflet has "up" first.
function places(flat) {
  return Array.from({ length: flat.length / 2 }, (_, at) => [flat[2 * at + 1], flat[2 * at]]);
}

// Andrew's monotone chain, for clusters that come without an outline.
function hull(points) {
  const sorted = [...points].sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  const turnsLeft = (a, b, c) => (b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0]);
  return [sorted, [...sorted].reverse()].flatMap((side) => {
    const chain = [];
    for (const point of side) {
      while (chain.length > 1 && !turnsLeft(chain.at(-2), chain.at(-1), point)) chain.pop();
      chain.push(point);
    }
    return chain.slice(0, -1);
  });
}

function drawMap(data) {
  const valuesAt = ({ lng, lat }) =>
    [lng / data.width, lat / data.height].map((share, at) => {
      const axis = data.axes[at];
      return axis && axis.low + share * (axis.high - axis.low);
    });
  // The scale bar asks for metres between two places side by side.
  const distance = (one, other) => {
    const [[x, y], [otherX]] = [valuesAt(one), valuesAt(other)];
    const kmPerUnit = data.globe ? 111.195 * Math.max(Math.cos((y * Math.PI) / 180), 0.01) : data.kmPerUnit;
    return 1000 * kmPerUnit * Math.abs(otherX - x);
  };
  const frame = L.latLngBounds([0, 0], [data.height, data.width]);
  const view = L.map("map", {
    crs: L.extend({}, L.CRS.Simple, { distance }),
    renderer: L.canvas({ tolerance: 2 }),
    attributionControl: false,
    scrollWheelZoom: true,
    zoomSnap: 0,
    minZoom: -30,
    maxZoom: 4,
  }).fitBounds(frame);
  if (data.kmPerUnit) L.control.scale({ imperial: false }).addTo(view);

  const colour = (cluster) => data.palette[data.colours[cluster]];
  const add = (layer, cluster) =>
    layer.on("click", () => choose(cluster, false)).bindTooltip(() => describe(cluster), { sticky: true }).addTo(view);
  const centres = data.centers.map(([across, up]) => [up, across]);
  const dots = data.dots.map(places);
  const rings = dots.map((own, cluster) => data.outlines?.[cluster].map(places) ?? [hull([...own, centres[cluster]])]);
  const fillOpacity = data.outlines ? 0.3 : 0.08;
  rings.forEach((own, cluster) => add(L.polygon(own, { color: colour(cluster), weight: 1, fillOpacity }), cluster));

  // Where clusters overlap, drawing them one by one would bury them under the last.
  const radius = Math.max((data.dot * view.getSize().x) / 2500, 1);
  const dot = (place, cluster) => L.circleMarker(place, { radius, stroke: false, fillColor: colour(cluster), fillOpacity: 0.9 });
  for (let layer = 0; layer < 4; layer++) {
    dots.forEach((own, cluster) => own.forEach((place, at) => at % 4 === layer && add(dot(place, cluster), cluster)));
  }
  centres.forEach((place, cluster) => {
    if (data.marks === "numbers") {
      const icon = L.divIcon({ className: `badge c${data.colours[cluster]}`, html: String(cluster), iconSize: [22, 22] });
      add(L.marker(place, { icon }), cluster);
    } else if (data.marks === "dots") {
      add(L.circleMarker(place, { radius: 2.5, color: "#fff", weight: 1, fillColor: "#1c2530", fillOpacity: 1 }), cluster);
    } else {
      add(dot(place, cluster), cluster);
    }
  });

  const marked = { color: "#1c2530", weight: 3, fill: false, interactive: false };
  const highlight = L.featureGroup().addTo(view);
  const pointer = document.getElementById("pointer");
  view.on("mousemove", ({ latlng }) => {
    const values = valuesAt(latlng);
    if (data.globe) values[0] -= 360 * Math.round(values[0] / 360);
    const shown = data.axes.map((axis, at) => axis && `${axis.title} ${Number(values[at].toPrecision(7))}`);
    pointer.textContent = shown.filter(Boolean).join(", ");
  });
  document.getElementById("all").addEventListener("click", () => view.fitBounds(frame));
  return {
    view,
    show(cluster, zoom) {
      highlight.clearLayers().addLayer(L.circleMarker(centres[cluster], { ...marked, radius: 4 }));
      if (rings[cluster].flat().length) highlight.addLayer(L.polygon(rings[cluster], marked));
      if (zoom) view.fitBounds(highlight.getBounds().pad(0.3), { maxZoom: 0 });
    },
  };
}

// The map's controls, which tie its view, its scene and its background to the page.
"use strict";

// `describe(found)` gives the text of a tooltip, and `choose(found)` hears of a click.
function createMap(data, { describe, choose }) {
  const byId = (id) => document.getElementById(id);
  const element = byId("map");
  const view = new View(element, [[0, 0], [data.width, data.height]]);
  const scene = new Scene(data, view);
  const tooltip = element.querySelector(".about");
  const background = data.background && new Background(data, view, redraw, () => (byId("no-tiles").hidden = false));
  let request = 0;

  function draw() {
    request = 0;
    scene.draw(element.querySelector("canvas"), byId("background")?.checked ? background : null);
    drawScaleBar(byId("scale"), data, view);
  }

  function redraw() {
    tooltip.hidden = true;
    request ||= requestAnimationFrame(draw);
  }

  function hover(pixel) {
    const found = pixel && scene.find(pixel);
    byId("pointer").textContent = pixel ? describePlace(data, view.place(pixel)) : "";
    tooltip.hidden = !found;
    if (!found) return;
    tooltip.textContent = "site" in found ? `${data.sites[found.site][2]} was not chosen.` : describe(found);
    const [right, down] = [tooltip.offsetWidth, tooltip.offsetHeight].map((side, axis) =>
      Math.max(pixel[axis] + 14 + side < view.size[axis] ? pixel[axis] + 14 : pixel[axis] - 14 - side, 0),
    );
    Object.assign(tooltip.style, { left: `${right}px`, top: `${down}px` });
  }

  function click(pixel) {
    const found = scene.find(pixel);
    if (found && "cluster" in found) choose(found);
    hover(pixel);
  }

  function listCorners(clusters) {
    return clusters.flatMap((cluster) => [data.centers[cluster], ...scene.rings[cluster].flat()]);
  }

  function fit() {
    if (scene.only?.size) view.fit(listCorners([...scene.only]), 0.1);
    else view.fit();
  }

  listenForGestures(element, view, { redraw, hover, click });
  byId("in").addEventListener("click", () => redraw(view.zoom(2)));
  byId("out").addEventListener("click", () => redraw(view.zoom(1 / 2)));
  byId("all").addEventListener("click", () => redraw(fit()));
  if (background) {
    byId("background").checked = false; // a browser may restore the tick, and nobody has asked yet
    byId("background").addEventListener("change", (event) => {
      byId("credit").hidden = !event.target.checked;
      byId("no-tiles").hidden = true;
      redraw();
    });
  }
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);

  // Paper gets the whole map in light colours, however the viewer has left it.
  let onScreen = null;
  addEventListener("beforeprint", () => {
    onScreen = { middle: view.middle, scale: view.scale, size: view.size };
    scene.isPrinting = true;
    view.size = [680, (680 * data.height) / data.width];
    draw(fit());
  });
  addEventListener("afterprint", () => {
    scene.isPrinting = false;
    draw(Object.assign(view, onScreen));
  });

  view.measure();
  view.fit();
  // The observer also calls once at the start. What was in view stays in view.
  new ResizeObserver(() => {
    const before = view.size;
    if (!element.clientWidth || scene.isPrinting) return;
    view.measure();
    if (before[0]) view.scale *= Math.min(view.size[0] / before[0], view.size[1] / before[1]);
    else view.fit();
    draw();
  }).observe(element);

  return {
    view,
    scene,
    show(cluster, zoom) {
      Object.assign(scene, { chosen: cluster, chosenRow: null });
      if (zoom) view.fit(listCorners([cluster]), 0.3);
      redraw();
    },
    showRow(row, zoom) {
      const cluster = scene.labels[row];
      Object.assign(scene, { chosen: cluster < 0 ? null : cluster, chosenRow: row });
      if (zoom && cluster >= 0) view.fit([scene.places[row], ...listCorners([cluster])], 0.3);
      else if (zoom) view.middle = [...scene.places[row]];
      redraw();
    },
    // With null, all clusters are shown again.
    showOnly(clusters) {
      Object.assign(scene, { only: clusters, chosen: null, chosenRow: null });
      redraw(fit());
    },
  };
}

// What the map draws on its canvas, and what lies under a pixel.
"use strict";

// These are in pixels.
const BADGE_RADIUS = 10, REACH = 4, SITE_RADIUS = 4, LONGEST_CAPTION = 170, WIDEST_ARROW = 7;
// Centres get captions while at most so many are in view.
const MOST_CAPTIONS = 80;
// Where clusters overlap, drawing them one by one would bury them under the last, so they take turns.
const TURNS = 4;

function pairs(flat) {
  return Array.from({ length: flat.length / 2 }, (_, at) => [flat[2 * at], flat[2 * at + 1]]);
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

function isInside([x, y], rings) {
  let inside = false;
  for (const ring of rings) {
    ring.forEach(([x1, y1], at) => {
      const [x2, y2] = ring.at(at - 1);
      if (y1 > y !== y2 > y && x < x1 + ((y - y1) * (x2 - x1)) / (y2 - y1)) inside = !inside;
    });
  }
  return inside;
}

// Rows are numbered as the page's data lists them: the unserved first, and then cluster by cluster.
class Scene {
  constructor(data, view) {
    Object.assign(this, { data, view, chosen: null, chosenRow: null, only: null, isPrinting: false });
    const dots = [data.unserved, ...data.dots].map(pairs);
    this.places = dots.flat();
    this.labels = dots.flatMap((own, at) => own.map(() => at - 1));
    this.rings = dots.slice(1).map(
      (own, cluster) => data.outlines?.[cluster].map(pairs) ?? [hull([...own, data.centers[cluster]])],
    );
    const rows = [...this.places.keys()];
    this.order = data.radii
      ? rows.sort((one, other) => data.radii[other] - data.radii[one])
      : rows.sort((one, other) => (one % TURNS) - (other % TURNS));
    this.closed = new Set(data.closed);
  }

  isShown(cluster) {
    return this.only ? this.only.has(cluster) : !this.closed.has(cluster);
  }

  radiusOf(row) {
    const usual = Math.max((this.data.dot * this.view.size[0]) / 2500, 1);
    return Math.max((usual * (this.data.radii?.[row] ?? 10)) / 10, 0.8);
  }

  colour(cluster) {
    return (this.isDark ? this.data.darkPalette : this.data.palette)[this.data.colours[cluster]];
  }

  // Tiles are light, so a map with a background keeps the light colours.
  draw(canvas, background) {
    const ratio = Math.max(devicePixelRatio, 2); // this stays sharp in print
    [canvas.width, canvas.height] = this.view.size.map((side) => Math.round(side * ratio));
    this.isDark = matchMedia("(prefers-color-scheme: dark)").matches && !this.isPrinting && !background;
    [this.ink, this.paper] = this.isDark ? ["#e6ebf1", "#14191f"] : ["#1c2530", "#fff"];
    const pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    Object.assign(pen, { lineJoin: "round", fillStyle: this.paper }).fillRect(0, 0, ...this.view.size);
    background?.draw(pen);
    this.drawOutlines(pen);
    this.drawDots(pen);
    this.drawSites(pen);
    this.drawMoves(pen);
    this.drawChoice(pen);
    this.drawCentres(pen);
    this.drawCaptions(pen);
  }

  drawOutlines(pen) {
    this.rings.forEach((_, cluster) => {
      if (!this.isShown(cluster)) return;
      this.traceRings(pen, cluster);
      pen.fillStyle = pen.strokeStyle = this.colour(cluster);
      pen.globalAlpha = this.data.outlines ? 0.22 : 0.08;
      pen.fill("evenodd");
      pen.globalAlpha = 1;
      pen.stroke();
    });
  }

  drawDots(pen) {
    for (const row of this.order) {
      const [cluster, radius] = [this.labels[row], this.radiusOf(row)];
      if (cluster < 0 || !this.isShown(cluster)) continue;
      pen.beginPath();
      this.traceCircle(pen, this.places[row], radius);
      Object.assign(pen, { fillStyle: this.colour(cluster) }).fill();
      if (this.data.radii && radius > 3) Object.assign(pen, { strokeStyle: this.paper, lineWidth: 0.6 }).stroke();
    }
    for (let row = 0; this.labels[row] < 0 && !this.only; row++) {
      const [[right, down], radius] = [this.view.pixel(this.places[row]), Math.max(this.radiusOf(row), 2)];
      pen.beginPath();
      for (const rise of [radius, -radius]) {
        pen.moveTo(right - radius, down - rise);
        pen.lineTo(right + radius, down + rise);
      }
      Object.assign(pen, { strokeStyle: this.data.grey, lineWidth: 1.5 }).stroke();
    }
  }

  drawSites(pen) {
    Object.assign(pen, { fillStyle: this.paper, strokeStyle: this.ink, lineWidth: 1.2 });
    for (const site of this.only ? [] : this.data.sites) {
      const box = [...this.view.pixel(site).map((at) => at - SITE_RADIUS), 2 * SITE_RADIUS, 2 * SITE_RADIUS];
      pen.fillRect(...box);
      pen.strokeRect(...box);
    }
  }

  // A row that moved gets a ring. An arrow between two centres is as wide as its flow is large.
  drawMoves(pen) {
    Object.assign(pen, { strokeStyle: this.ink, fillStyle: this.ink, lineWidth: 1 }).beginPath();
    for (const row of this.data.moved.filter((one) => this.isShown(this.labels[one]))) {
      this.traceCircle(pen, this.places[row], this.radiusOf(row) + 1.5);
    }
    pen.stroke();
    pen.globalAlpha = 0.65;
    for (const [source, target, rows] of this.data.flows) {
      if (!this.isShown(source) || !this.isShown(target)) continue;
      const [from, to] = [source, target].map((cluster) => this.view.pixel(this.data.centers[cluster]));
      const length = Math.hypot(to[0] - from[0], to[1] - from[1]) - BADGE_RADIUS - 3;
      const width = 1 + (WIDEST_ARROW - 1) * (rows / this.data.flows[0][2]);
      if (length < 3 * BADGE_RADIUS) continue;
      pen.save();
      pen.translate(...from);
      pen.rotate(Math.atan2(to[1] - from[1], to[0] - from[0]));
      // Each keeps to its right, so that opposite flows do not hide each other.
      const neck = length - 8 - width;
      pen.beginPath();
      for (const corner of [[BADGE_RADIUS, 2], [length, 2], [neck, 7 + width], [neck, 2 + width], [BADGE_RADIUS, 2 + width]]) {
        pen.lineTo(...corner);
      }
      pen.fill();
      pen.restore();
    }
    pen.globalAlpha = 1;
  }

  drawChoice(pen) {
    Object.assign(pen, { strokeStyle: this.ink, lineWidth: 3 });
    if (this.chosen !== null) {
      this.traceRings(pen, this.chosen);
      this.traceCircle(pen, this.data.centers[this.chosen], 4);
      pen.stroke();
    }
    if (this.chosenRow === null) return;
    const [place, cluster] = [this.places[this.chosenRow], this.labels[this.chosenRow]];
    pen.beginPath();
    this.traceCircle(pen, place, this.radiusOf(this.chosenRow) + 6);
    pen.stroke();
    if (cluster < 0) return;
    pen.beginPath();
    for (const end of [place, this.data.centers[cluster]]) pen.lineTo(...this.view.pixel(end));
    Object.assign(pen, { lineWidth: 1.5 }).stroke();
  }

  get marks() {
    return this.only && this.only.size <= this.data.mostNumbered ? "numbers" : this.data.marks;
  }

  drawCentres(pen) {
    Object.assign(pen, { font: "bold 10px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
    this.data.centers.forEach((place, cluster) => {
      if (!this.isShown(cluster)) return;
      const colour = this.colour(cluster);
      const [radius, fillStyle, strokeStyle, lineWidth] = {
        numbers: [BADGE_RADIUS, this.paper, colour, 2.5],
        dots: [2.5, this.ink, this.paper, 1],
      }[this.marks] ?? [this.radiusOf(-1), colour, colour, 0.1];
      pen.beginPath();
      this.traceCircle(pen, place, radius);
      Object.assign(pen, { fillStyle, strokeStyle, lineWidth }).fill();
      pen.stroke();
      if (this.marks === "numbers") {
        Object.assign(pen, { fillStyle: this.ink }).fillText(cluster, ...this.view.pixel(place), 2 * BADGE_RADIUS - 3);
      }
    });
  }

  // A caption goes below its centre or else above it, unless it would cover another.
  drawCaptions(pen) {
    const [width, height] = this.view.size;
    const inView = Object.entries(this.data.captions ?? {})
      .filter(([cluster, text]) => text && this.isShown(Number(cluster)))
      .map(([cluster, text]) => [text.replace(/^\d+ km from /, "near "), ...this.view.pixel(this.data.centers[cluster])])
      .filter(([, right, down]) => 0 < right && right < width && 0 < down && down < height);
    if (inView.length > MOST_CAPTIONS) return;
    Object.assign(pen, { font: "600 12px system-ui, sans-serif", fillStyle: this.ink, strokeStyle: this.paper, lineWidth: 3.5 });
    const [gap, taken] = [this.marks === "numbers" ? BADGE_RADIUS + 10 : 12, []];
    for (let [text, right, down] of inView) {
      while (pen.measureText(text).width > LONGEST_CAPTION) text = `${text.slice(0, -2)}…`;
      const half = pen.measureText(text).width / 2;
      right = Math.min(Math.max(right, half + 2), width - half - 2);
      const isFree = (at) => at < height - 6 && taken.every(([x, y, other]) => Math.abs(x - right) > half + other || Math.abs(y - at) > 13);
      const line = [down + gap, down - gap].find(isFree);
      if (line === undefined) continue;
      taken.push([right, line, half]);
      pen.strokeText(text, right, line);
      pen.fillText(text, right, line);
    }
  }

  traceRings(pen, cluster) {
    pen.beginPath();
    for (const ring of this.rings[cluster]) {
      ring.forEach((place, at) => pen[at ? "lineTo" : "moveTo"](...this.view.pixel(place)));
      pen.closePath();
    }
  }

  traceCircle(pen, place, radius) {
    const [right, down] = this.view.pixel(place);
    pen.moveTo(right + radius, down);
    pen.arc(right, down, radius, 0, 2 * Math.PI);
  }

  // Returns a `cluster`, a `row` with its cluster, a `site`, or null. −1 is the cluster of the unserved.
  find(pixel) {
    const [x, y] = this.view.place(pixel);
    const nearest = (places, reach, isWanted = () => true) => {
      let [found, least] = [null, Infinity];
      places.forEach((place, at) => {
        const pixels = Math.hypot(place[0] - x, place[1] - y) * this.view.scale;
        if (pixels <= Math.min(least, reach(at)) && isWanted(at)) [found, least] = [at, pixels];
      });
      return found;
    };
    const badge = this.marks === "numbers" ? BADGE_RADIUS : REACH / 2;
    const centre = nearest(this.data.centers, () => badge, (cluster) => this.isShown(cluster));
    if (centre !== null) return { cluster: centre };
    const site = nearest(this.only ? [] : this.data.sites, () => SITE_RADIUS + 1);
    if (site !== null) return { site };
    const row = nearest(this.places, (at) => Math.max(this.radiusOf(at), REACH), (at) => this.isShown(this.labels[at]));
    if (row !== null) return { row, cluster: this.labels[row] };
    const cluster = this.rings.findLastIndex((rings, at) => this.isShown(at) && isInside([x, y], rings));
    return cluster < 0 ? null : { cluster };
  }
}

// The part of the plane that the map shows, and the gestures that change it. `drawing.py` describes
// the map's data, in which a place is [across, up]. A pixel is [right, down] from the top left corner.
"use strict";

const KM_PER_DEGREE = 111.195;
// These are in pixels.
const LONGEST_SCALE_BAR = 110, KEY_STEP = 60, LEAST_DRAG = 4;
// The view zooms out to this share of the whole frame's scale, and in to so many pixels for a unit.
const LEAST_ZOOM = 1 / 64, MOST_SCALE = 8;

// A view has its middle, and its scale in pixels for one unit.
class View {
  constructor(element, frame) {
    Object.assign(this, { element, frame, middle: [0, 0], scale: 1, size: [1, 1] });
  }

  measure() {
    this.size = [this.element.clientWidth, this.element.clientHeight];
  }

  pixel([x, y]) {
    const { middle, scale, size } = this;
    return [size[0] / 2 + (x - middle[0]) * scale, size[1] / 2 - (y - middle[1]) * scale];
  }

  place([right, down]) {
    const { middle, scale, size } = this;
    return [middle[0] + (right - size[0] / 2) / scale, middle[1] - (down - size[1] / 2) / scale];
  }

  pan(right, down) {
    this.middle = [this.middle[0] - right / this.scale, this.middle[1] + down / this.scale];
  }

  // The place under the pixel stays where it is.
  zoom(factor, pixel = this.size.map((side) => side / 2)) {
    const place = this.place(pixel);
    const least = (LEAST_ZOOM * this.size[0]) / this.frame[1][0];
    this.scale = Math.min(Math.max(this.scale * factor, least), MOST_SCALE);
    const [right, down] = this.pixel(place);
    this.pan(pixel[0] - right, pixel[1] - down);
  }

  fit(places = this.frame, margin = 0) {
    const [low, high] = [Math.min, Math.max].map((pick) =>
      [0, 1].map((axis) => places.reduce((found, place) => pick(found, place[axis]), places[0][axis])),
    );
    this.middle = [0, 1].map((axis) => (low[axis] + high[axis]) / 2);
    const scales = [0, 1].map((axis) => this.size[axis] / ((high[axis] - low[axis]) * (1 + 2 * margin)));
    this.scale = Math.min(...scales, 1);
  }
}

// The values of the two features at a place; null on an axis that has no units.
function toFeatureValues(data, [x, y]) {
  return [x / data.width, y / data.height].map((share, at) => {
    const axis = data.axes[at];
    return axis && axis.low + share * (axis.high - axis.low);
  });
}

function describePlace(data, place) {
  const values = toFeatureValues(data, place);
  if (data.globe) values[0] -= 360 * Math.round(values[0] / 360);
  const shown = data.axes.map((axis, at) => axis && `${axis.title} ${Number(values[at].toPrecision(7))}`);
  return shown.filter(Boolean).join(", ");
}

// On the globe, the bar is true for the latitude in the middle of the map.
function drawScaleBar(bar, data, view) {
  const [axis] = data.axes;
  if (!data.kmPerUnit || !axis) return;
  const latitude = (toFeatureValues(data, view.middle)[1] * Math.PI) / 180;
  const kmPerUnit = data.globe ? KM_PER_DEGREE * Math.max(Math.cos(latitude), 0.01) : data.kmPerUnit;
  const kmPerPixel = (kmPerUnit * (axis.high - axis.low)) / (data.width * view.scale);
  const longest = LONGEST_SCALE_BAR * kmPerPixel;
  const unit = 10 ** Math.floor(Math.log10(longest));
  const km = unit * [5, 2, 1].find((times) => times * unit <= longest * (1 + 1e-9));
  bar.style.width = `${km / kmPerPixel}px`;
  bar.textContent = km < 1 ? `${Number((1000 * km).toPrecision(1))} m` : `${km.toLocaleString("en")} km`;
}

// Dragging, pinching, the wheel and the keys. The plain wheel is left to scroll the page.
function listenForGestures(element, view, { redraw, hover, click }) {
  const pointers = new Map();
  let dragged = 0;
  const pixelOf = (event) => {
    const box = element.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  const apart = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);
  const on = (type, act) => element.addEventListener(type, (event) => act(event, pixelOf(event)));

  on("pointerdown", (event, pixel) => {
    if (event.button) return;
    if (!pointers.size) dragged = 0;
    pointers.set(event.pointerId, pixel);
    element.setPointerCapture(event.pointerId);
  });
  on("pointermove", (event, pixel) => {
    const before = pointers.get(event.pointerId);
    if (!before) return hover(pixel);
    const other = [...pointers.values()].find((one) => one !== before);
    pointers.set(event.pointerId, pixel);
    view.pan((pixel[0] - before[0]) / pointers.size, (pixel[1] - before[1]) / pointers.size);
    if (other && apart(before, other)) {
      view.zoom(apart(pixel, other) / apart(before, other), [0, 1].map((axis) => (pixel[axis] + other[axis]) / 2));
    }
    dragged += apart(pixel, before);
    redraw();
  });
  for (const type of ["pointerup", "pointercancel"]) on(type, (event) => pointers.delete(event.pointerId));
  on("pointerleave", (event) => event.pointerType === "mouse" && hover(null));
  on("click", (_, pixel) => dragged < LEAST_DRAG && click(pixel));
  on("dblclick", (_, pixel) => redraw(view.zoom(2, pixel)));
  on("wheel", (event, pixel) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    const pixels = event.deltaMode ? 30 * event.deltaY : event.deltaY;
    redraw(view.zoom(2 ** Math.min(Math.max(-pixels / 100, -0.5), 0.5), pixel));
  });
  const keys = {
    ArrowLeft: () => view.pan(KEY_STEP, 0),
    ArrowRight: () => view.pan(-KEY_STEP, 0),
    ArrowUp: () => view.pan(0, KEY_STEP),
    ArrowDown: () => view.pan(0, -KEY_STEP),
    "+": () => view.zoom(2),
    "=": () => view.zoom(2),
    "-": () => view.zoom(1 / 2),
    Home: () => view.fit(),
  };
  on("keydown", (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    redraw(keys[event.key]());
  });
}

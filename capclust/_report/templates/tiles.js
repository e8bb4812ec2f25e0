// The background map. Its tiles are in Web Mercator, where a point of the "world" is [east, south]
// from 0 to 1. Each tile is drawn in cells, which bends it to the map's own projection.
"use strict";

const TILE_PIXELS = 256, MOST_LEVEL = 18, MOST_TILES = 120, CELLS = 8;

// `background.py` fits these cubics for a projected system.
function evaluateCubic({ middle, extent, coefficients }, point) {
  const [a, b] = point.map((value, axis) => (value - middle[axis]) / extent[axis]);
  const terms = [0, 1, 2, 3].flatMap((i) => [0, 1, 2, 3].slice(0, 4 - i).map((j) => a ** i * b ** j));
  return coefficients.map((row) => row.reduce((sum, factor, at) => sum + factor * terms[at], 0));
}

class Background {
  // `redraw` hears of each tile that has come, and `fail` of each that has not.
  constructor(data, view, redraw, fail) {
    Object.assign(this, { data, view, redraw, fail, images: new Map() });
  }

  toWorld(place) {
    const { background, width, height } = this.data;
    if (background.toWorld) {
      const shares = [place[0] / width, place[1] / height].map((share) => Math.min(Math.max(share, -0.25), 1.25));
      return evaluateCubic(background.toWorld, shares);
    }
    const [lon, lat] = toFeatureValues(this.data, place);
    const radians = (Math.min(Math.max(lat, -85.05), 85.05) * Math.PI) / 180;
    return [lon / 360 + 0.5, 0.5 - Math.asinh(Math.tan(radians)) / (2 * Math.PI)];
  }

  toPlace([east, south]) {
    const { background, width, height, axes } = this.data;
    const degrees = [360 * (east - 0.5), (Math.atan(Math.sinh(2 * Math.PI * (0.5 - south))) * 180) / Math.PI];
    const shares = background.toFrame
      ? evaluateCubic(background.toFrame, [east, south])
      : degrees.map((value, at) => (value - axes[at].low) / (axes[at].high - axes[at].low));
    return [shares[0] * width, shares[1] * height];
  }

  draw(pen) {
    const [width, height] = this.view.size;
    const corners = [0, 0.5, 1].flatMap((a) => [0, 0.5, 1].map((b) => this.toWorld(this.view.place([a * width, b * height]))));
    const [[west, east], [north, south]] = [0, 1].map((axis) => {
      const values = corners.map((corner) => corner[axis]);
      return [Math.min(...values), Math.max(...values)];
    });
    const level = Math.min(Math.max(Math.round(Math.log2(width / TILE_PIXELS / (east - west))), 0), MOST_LEVEL);
    const count = 2 ** level;
    let left = MOST_TILES;
    for (let x = Math.floor(west * count); x <= east * count; x++) {
      for (let y = Math.max(Math.floor(north * count), 0); y < Math.min(south * count, count) && left-- > 0; y++) {
        const image = this.request(level, ((x % count) + count) % count, y);
        if (image.complete && image.naturalWidth) this.drawTile(pen, image, x, y, count);
      }
    }
  }

  request(z, x, y) {
    const address = this.data.background.address.replace(/\{([zxy])\}/g, (_, axis) => ({ z, x, y })[axis]);
    if (!this.images.has(address)) {
      this.images.set(address, Object.assign(new Image(), { onload: this.redraw, onerror: this.fail, src: address }));
    }
    return this.images.get(address);
  }

  drawTile(pen, image, x, y, count) {
    const columns = this.data.background.toFrame ? CELLS / 2 : 1;
    const [across, down] = [image.naturalWidth / columns, image.naturalHeight / CELLS];
    const pixelAt = (column, row) => this.view.pixel(this.toPlace([(x + column / columns) / count, (y + row / CELLS) / count]));
    for (let column = 0; column < columns; column++) {
      for (let row = 0; row < CELLS; row++) {
        const [origin, right, below] = [pixelAt(column, row), pixelAt(column + 1, row), pixelAt(column, row + 1)];
        pen.save();
        pen.transform(...[right, below].flatMap((end) => [end[0] - origin[0], end[1] - origin[1]]), ...origin);
        // A slight overlap hides the seams.
        pen.drawImage(image, column * across, row * down, across, down, 0, 0, 1.004, 1.02);
        pen.restore();
      }
    }
  }
}

// Draws discs with a depth buffer, as raster.py does. It uses no WebGL, which remote desktops and
// virtual machines often lack and of which a browser grants a notebook only a few contexts.

const LARGEST = 24; // a disc's radius, in dots

class Raster {
  constructor(light) {
    this.light = light;
  }

  // Start a picture. `grain` is the number of its pixels in the smallest dot.
  clear(width, height, focal, grain) {
    if (width !== this.width || height !== this.height) {
      this.image = new ImageData(width, height);
      this.depths = new Float32Array(width * height);
      this.owners = new Int32Array(width * height);
    }
    Object.assign(this, { width, height, grain, focal: focal * Math.min(width, height) });
    this.depths.fill(Infinity);
  }

  // Draw the first `count` discs of a layer. `rows` take them to (right, up, depth), a disc is
  // left out where the plane `cut` is positive, and `lights` receives each disc's brightness.
  draw(layer, count, rows, { cut, near, size, lights }) {
    const { width, height, focal, grain } = this;
    const { points, normals, radii, first } = layer;
    const [[a0, a1, a2, a3], [b0, b1, b2, b3], [c0, c1, c2, c3]] = rows;
    const [k0, k1, k2, k3] = cut;
    const [lx, ly, lz] = this.light;
    const scale = Math.hypot(a0, a1, a2);
    const spread = focal * scale * size * layer.radiusStep;
    const smallest = 0.6 * grain * Math.max(size, 0.85);
    for (let i = 0; i < count; i++) {
      const px = points[3 * i], py = points[3 * i + 1], pz = points[3 * i + 2];
      const depth = c0 * px + c1 * py + c2 * pz + c3;
      if (depth < near || k0 * px + k1 * py + k2 * pz + k3 > 0) continue;
      const x = width / 2 + (focal * (a0 * px + a1 * py + a2 * pz + a3)) / depth;
      const y = height / 2 - (focal * (b0 * px + b1 * py + b2 * pz + b3)) / depth;
      const radius = Math.max(Math.min((spread * radii[i]) / depth, LARGEST * grain), smallest);
      if (x < -radius || y < -radius || x > width + radius || y > height + radius) continue;
      const mx = normals[3 * i], my = normals[3 * i + 1], mz = normals[3 * i + 2];
      const away = c0 * mx + c1 * my + c2 * mz;
      const sign = (away > 0 ? -1 : 1) / (127 * scale);
      const nx = sign * (a0 * mx + a1 * my + a2 * mz);
      const ny = sign * (b0 * mx + b1 * my + b2 * mz);
      const nz = -sign * away;
      const doubt = 1 - Math.sqrt(nx * nx + ny * ny + nz * nz);
      lights[first + i] = 0.42 + 0.72 * (Math.max(nx * lx + ny * ly + nz * lz, 0) + 0.75 * doubt);
      const towards = Math.max(nz + doubt, 0.35);
      this.disc(first + i, x, y, depth, radius, nx / towards, -ny / towards);
    }
  }

  // One tilted disc, as a shallow dome, so that neighbours meet half-way.
  disc(owner, x, y, depth, radius, across, down) {
    const { width, height, depths, owners } = this;
    const column = Math.floor(x) | 0, row = Math.floor(y) | 0, reach = radius | 0;
    const left = Math.max(column - reach, 0), right = Math.min(column + reach, width - 1);
    const bottom = Math.min(row + reach, height - 1);
    const step = depth / this.focal, dome = 0.3 / radius, limit = radius * radius + 0.5;
    // Two scans that coincide exactly take turns in front.
    const nudge = (Math.imul(owner, Math.imul(owner, 0x9e3779b1)) >>> 24) / 5000;
    const base = depth + step * (nudge + across * (column + 0.5 - x) + down * (row + 0.5 - y));
    for (let v = Math.max(row - reach, 0); v <= bottom; v++) {
      const dy = v - row;
      for (let u = left, pixel = v * width + left; u <= right; u++, pixel++) {
        const dx = u - column, flat = dx * dx + dy * dy, tilt = across * dx + down * dy;
        const here = base + step * (tilt + dome * flat);
        if (here < depths[pixel] && flat + tilt * tilt <= limit) {
          depths[pixel] = here;
          owners[pixel] = owner;
        }
      }
    }
  }

  // Colour the pixels, darker where they lie just behind something else. The rest stay clear.
  shade(colors, lights, relief) {
    const { width, height, depths, owners } = this;
    const pixels = this.image.data;
    const step = Math.max(1, Math.round(1.5 * this.grain));
    const steepness = this.focal / (12 * step);
    const rise = (share) => (share > 0.15 ? Math.min(share - 0.15, 1) : 0);
    pixels.fill(0);
    for (let y = 0, pixel = 0; y < height; y++) {
      for (let x = 0; x < width; x++, pixel++) {
        const depth = depths[pixel];
        if (depth === Infinity) continue;
        const gain = steepness / depth;
        let behind = 0;
        if (x >= step) behind += rise((depth - depths[pixel - step]) * gain);
        if (x < width - step) behind += rise((depth - depths[pixel + step]) * gain);
        if (y >= step) behind += rise((depth - depths[pixel - step * width]) * gain);
        if (y < height - step) behind += rise((depth - depths[pixel + step * width]) * gain);
        const owner = owners[pixel];
        const light = 1 + relief * (lights[owner] * (1 - 0.12 * behind) - 1);
        const keep = light > 1 ? 2 - light : light, white = light > 1 ? 255 * (light - 1) : 0;
        pixels[4 * pixel] = colors[3 * owner] * keep + white;
        pixels[4 * pixel + 1] = colors[3 * owner + 1] * keep + white;
        pixels[4 * pixel + 2] = colors[3 * owner + 2] * keep + white;
        pixels[4 * pixel + 3] = 255;
      }
    }
    return this.image;
  }

  // The disc drawn nearest to a place, given as shares of the width and height, or -1.
  pick(across, down) {
    const x = Math.floor(across * this.width), y = Math.floor(down * this.height);
    const reach = Math.ceil(12 * this.grain);
    let best = -1, least = Infinity;
    for (let v = Math.max(y - reach, 0); v < Math.min(y + reach, this.height); v++) {
      for (let u = Math.max(x - reach, 0); u < Math.min(x + reach, this.width); u++) {
        const distance = Math.hypot(u - x, v - y), pixel = v * this.width + u;
        if (distance < least && this.depths[pixel] < Infinity) {
          [best, least] = [this.owners[pixel], distance];
        }
      }
    }
    return best;
  }
}

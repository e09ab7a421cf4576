// A pinhole that circles a target, as in camera.py. Vectors are arrays of three numbers.

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const plus = (a, b, factor = 1) => a.map((value, i) => value + factor * b[i]);
const times = (a, factor) => a.map((value) => value * factor);
const cross = (a, b) => [1, 2, 0].map((i) => a[i] * b[(i + 1) % 3] - a[(i + 1) % 3] * b[i]);
const unit = (a) => times(a, 1 / Math.hypot(...a));
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const moved = (point, pose) => pose.slice(0, 3).map((row) => dot(row, point) + row[3]);

class Camera {
  constructor(up, back, focal) {
    Object.assign(this, { focal, target: [0, 0, 0], distance: 1, back });
    this.setUp(up);
  }

  setUp(up) {
    this.up = up;
    this.back = Math.abs(dot(up, this.back)) < 0.999 ? this.back : [up[1], up[2], up[0]];
    this.turn(0, 0);
  }

  // The picture's right, up and back.
  get basis() {
    const right = unit(cross(this.up, this.back));
    return [right, cross(this.back, right), this.back];
  }

  // Step around and upwards, in radians. It stops short of the poles, so that up stays up.
  turn(around, above) {
    const [right] = this.basis;
    const level = plus(times(cross(right, this.up), Math.cos(around)), right, Math.sin(around));
    const pitch = clamp(Math.asin(dot(this.back, this.up)) + above, -1.57, 1.57);
    this.back = unit(plus(times(level, Math.cos(pitch)), this.up, Math.sin(pitch)));
  }

  // Move the scene right and down, by shares of the picture's shorter side.
  pan(x, y) {
    const [right, up] = this.basis;
    const side = this.distance / this.focal;
    this.target = plus(plus(this.target, right, -x * side), up, y * side);
  }

  // Magnify about a place, given from the middle in shares of the shorter side.
  zoom(factor, x = 0, y = 0) {
    this.pan(-x, -y);
    this.distance = clamp(this.distance / factor, 1e-6, 1e15);
    this.pan(x, y);
  }

  // Stand as near as shows all `points` in a picture of this size.
  frame(points, width, height) {
    const basis = this.basis;
    const local = points.map((point) => basis.map((axis) => dot(axis, point)));
    const depths = local.map((point) => point[2]).sort((a, b) => a - b);
    const depth = depths[depths.length >> 1];
    let distance = 1.2 * (depths[depths.length - 1] - depth);
    this.target = times(basis[2], depth);
    [width, height].forEach((side, axis) => {
      const slope = (0.84 * side) / (2 * this.focal * Math.min(width, height));
      const high = Math.max(...local.map((p) => p[axis] + (p[2] - depth) * slope));
      const low = Math.min(...local.map((p) => p[axis] - (p[2] - depth) * slope));
      distance = Math.max(distance, (high - low) / (2 * slope));
      this.target = plus(this.target, basis[axis], (high + low) / 2);
    });
    this.distance = distance || 1;
  }

  // The rows that take a layer's points to (right, up, depth), in double precision.
  seenFrom(place) {
    const columns = [0, 1, 2, 3].map((j) => [place[0][j], place[1][j], place[2][j]]);
    columns[3] = plus(columns[3], this.target, -1);
    const [right, up, back] = this.basis.map((axis) => columns.map((column) => dot(axis, column)));
    return [right, up, [-back[0], -back[1], -back[2], this.distance - back[3]]];
  }
}

// Unpacks the scene that page.py wrote, and gives its points their colours.

function unpack(text, Type) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Type(bytes.buffer);
}

const pointAt = (values, i) => [values[3 * i], values[3 * i + 1], values[3 * i + 2]];
const firstPoints = (values, most) =>
  Array.from({ length: Math.min(values.length / 3, most) }, (_, i) => pointAt(values, i));

function readScene(text) {
  const scene = JSON.parse(text);
  scene.count = 0;
  for (const layer of scene.layers) {
    layer.first = scene.count;
    layer.shown = true;
    scene.count += layer.count;
    layer.points = unpack(layer.points, Float32Array);
    layer.normals = unpack(layer.normals, Int8Array);
    layer.radii = unpack(layer.radii, Uint8Array);
    layer.colors &&= unpack(layer.colors, Uint8Array);
    for (const state in layer.residuals) {
      layer.residuals[state] = unpack(layer.residuals[state], Uint8Array);
    }
  }
  for (const state of scene.states) {
    scene.outlines[state] = firstPoints(unpack(scene.outlines[state], Float64Array), Infinity);
  }
  return scene;
}

// What the ends of the ramp stand for, in the scans' units. Null if the colouring has no ramp.
function scaleOf(scene, { coloring, range, up }) {
  const scale = scene.scales[coloring];
  if (!scale) return null;
  if (coloring === "residual") return { ...scale, high: scale.high * range };
  const [low, high] = heightRange(scene.outlines.after, up, 0.01).map(
    (height) => height * scene.unit + dot(scene.origin, up),
  );
  const leastSpan = Math.max(1e-3 * scene.unit, 1e-9 * Math.abs(low));
  return { ...scale, low, high: Math.max(high, low + leastSpan) };
}

// The heights on the stage between which `points` lie, but for a share at each end.
function heightRange(points, up, share) {
  const heights = points.map((point) => dot(point, up)).sort((a, b) => a - b);
  const skipped = Math.floor(share * heights.length);
  return [heights[skipped], heights[heights.length - 1 - skipped]];
}

// The row that takes a layer's points to their heights on the stage.
const heightRow = (place, up) =>
  [0, 1, 2, 3].map((j) => dot(up, [place[0][j], place[1][j], place[2][j]]));

const residualOf = (scene, code) =>
  code === 255 ? Infinity : (code / 254) ** 2 * scene.headroom * scene.scales.residual.high;

// Red, green and blue for every point of the scene.
function paint(scene, settings) {
  const colors = new Uint8Array(3 * scene.count);
  for (const layer of scene.layers) {
    if (settings.coloring === "own" && layer.colors) {
      colors.set(layer.colors, 3 * layer.first);
      continue;
    }
    const colorOf = painter(scene, layer, settings);
    for (let i = 0, at = 3 * layer.first; i < layer.count; i++, at += 3) {
      const color = colorOf(i);
      colors[at] = color[0];
      colors[at + 1] = color[1];
      colors[at + 2] = color[2];
    }
  }
  return colors;
}

function painter(scene, layer, settings) {
  const scale = scaleOf(scene, settings);
  if (!scale || layer.marked) return () => layer.color;
  const onRamp = (value) =>
    scene.ramp[Math.round(255 * clamp((value - scale.low) / (scale.high - scale.low), 0, 1))];
  if (settings.coloring === "residual") {
    const codes = layer.residuals[settings.state];
    const distances = Array.from({ length: 256 }, (_, code) => residualOf(scene, code));
    const byCode = distances.map((value) => (value > scale.high ? scene.beyond : onRamp(value)));
    return (i) => byCode[codes[i]];
  }
  const [a, b, c, d] = times(heightRow(layer.places[settings.state], settings.up), scene.unit);
  const base = d + dot(scene.origin, settings.up), { points } = layer;
  return (i) => onRamp(a * points[3 * i] + b * points[3 * i + 1] + c * points[3 * i + 2] + base);
}

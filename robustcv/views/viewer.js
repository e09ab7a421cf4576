// The page's state, and when it is drawn: roughly while it moves, and in full once it rests.

const FRAME_TIME = 35; // milliseconds that a rough picture may take
const REST_TIME = 140; // milliseconds without a move, after which the full picture is drawn
const MOST_PIXELS = 5e6;

const scene = readScene(byId("scene").textContent);
const canvas = byId("canvas");
const raster = new Raster(scene.light);
const lights = new Float32Array(scene.count);
const settings = { state: "after", coloring: scene.coloring, up: scene.up, range: 1, size: 1 };
let camera, colors, cut;
let isFramed = true; // the camera is still where the page put it, and follows the canvas's size
let effort = 0.5; // of a rough picture, from near 0 to 1
let frameRequest = 0, restTimer = 0;

function draw(isRough) {
  const { clientWidth: width, clientHeight: height } = canvas;
  if (!width || !height) return;
  const began = performance.now();
  const finest = Math.min(2, Math.sqrt(MOST_PIXELS / (width * height)));
  const grain = isRough ? (effort > 0.6 ? 1 : effort > 0.15 ? 0.7 : 0.5) : finest;
  const share = isRough ? effort : 1;
  raster.clear(Math.ceil(width * grain), Math.ceil(height * grain), scene.focal, grain);
  for (const layer of scene.layers.filter(({ shown }) => shown)) {
    const place = layer.places[settings.state];
    const count = Math.min(layer.count, Math.max(Math.ceil(share * layer.count), 5000));
    const plane = plus(heightRow(place, settings.up), [0, 0, 0, -cut]);
    const size = settings.size * Math.sqrt(layer.count / count);
    const near = 1e-3 * camera.distance;
    raster.draw(layer, count, camera.seenFrom(place), { cut: plane, near, size, lights });
  }
  const image = raster.shade(colors, lights, scene.relief[settings.coloring]);
  if (canvas.width !== image.width) canvas.width = image.width;
  if (canvas.height !== image.height) canvas.height = image.height;
  canvas.getContext("2d").putImageData(image, 0, 0);
  showRuler((scene.unit * camera.distance) / (scene.focal * Math.min(width, height)));
  const spent = performance.now() - began;
  if (isRough) effort = clamp(effort * Math.sqrt(FRAME_TIME / spent), 0.03, 1);
  else canvas.setAttribute("aria-busy", false);
}

function redraw({ isMoving = true } = {}) {
  canvas.setAttribute("aria-busy", true);
  cancelAnimationFrame(frameRequest);
  clearTimeout(restTimer);
  frameRequest = requestAnimationFrame(() => {
    draw(isMoving);
    if (isMoving) restTimer = setTimeout(() => draw(false), REST_TIME);
  });
}

function moveCamera(change) {
  change(camera);
  isFramed = false;
  redraw();
}

function frame(points = scene.outlines[settings.state]) {
  camera.frame(points, canvas.clientWidth || 1, canvas.clientHeight || 1);
}

function choose(changes, how = { isMoving: false }) {
  const isNewState = changes.state && changes.state !== settings.state;
  Object.assign(settings, changes);
  if (isNewState && isFramed && !scene.oneCamera) frame();
  colors = paint(scene, settings);
  markChoice("states", settings.state);
  markChoice("colorings", settings.coloring);
  showLegend(scene, scaleOf(scene, settings));
  byId("range-setting").hidden = settings.coloring !== "residual";
  redraw(how);
}

// The slider runs from the lowest point to the highest. At its top, nothing is cut.
function setCut(height) {
  const [low, high] = heightRange(scene.outlines.after, settings.up, 0);
  const slider = byId("cut");
  if (height !== undefined) slider.value = height === null ? 1 : (height - low) / (high - low);
  cut = slider.valueAsNumber < 1 ? low + slider.valueAsNumber * (high - low) : Infinity;
  const level = tidy(cut * scene.unit + dot(scene.origin, settings.up), 6);
  listNotes([...scene.notes, ...(cut < Infinity ? [`Cut away above a height of ${level}.`] : [])]);
}

function reset() {
  camera = new Camera(scene.up, scene.back, scene.focal);
  const axis = scene.up.findIndex((value) => value);
  byId("up").selectedIndex = axis + (scene.up[axis] < 0 ? 3 : 0);
  byId("size").value = byId("range").value = 0;
  isFramed = true;
  frame();
  choose({ up: scene.up, range: 1, size: 1 });
  setCut(scene.cut);
  listFigures("point", []);
}

function chooseUp() {
  const index = byId("up").selectedIndex;
  const up = [0, 1, 2].map((axis) => (axis === index % 3 ? (index < 3 ? 1 : -1) : 0));
  camera.setUp(up);
  camera.turn(0, 0.35 - Math.asin(dot(camera.back, up)));
  frame();
  choose({ up });
  setCut(null);
}

function findLayer(layer) {
  const middle = firstPoints(layer.points, 2000).filter((point) => Math.hypot(...point) < 4);
  moveCamera(() => frame(middle.map((point) => moved(point, layer.places[settings.state]))));
}

function pick(across, down) {
  const owner = raster.pick(across, down);
  if (owner < 0) return;
  const layer = scene.layers.find(({ first, count }) => owner < first + count);
  const local = pointAt(layer.points, owner - layer.first);
  const inFile = moved(local, layer.frame);
  const shown = settings.state === "after" && layer.matrix ? moved(inFile, layer.matrix) : inFile;
  const decimals = clamp(4 - Math.floor(Math.log10(scene.unit)), 0, 20);
  const figures = [["Scan", layer.name], ...shown.map((v, i) => ["xyz"[i], v.toFixed(decimals)])];
  if (layer.residuals) {
    const distance = residualOf(scene, layer.residuals[settings.state][owner - layer.first]);
    const reach = tidy(residualOf(scene, 254));
    figures.push(["Residual", distance < Infinity ? tidy(distance, 2) : `over ${reach}`]);
  }
  listFigures("point", figures);
  moveCamera(() => {
    const target = moved(local, layer.places[settings.state]);
    camera.distance -= dot(plus(target, camera.target, -1), camera.back);
    camera.target = target;
  });
}

function onKey(event) {
  const { colorings, states } = scene;
  const { coloring, state } = settings;
  const next = (names, name) => names[(names.indexOf(name) + 1) % names.length];
  const actions = {
    b: () => choose({ state: states[0] }),
    a: () => choose({ state: "after" }),
    r: () => scene.scales.residual && choose({ coloring: next(["residual", "scan"], coloring) }),
    c: () => choose({ coloring: next(colorings, coloring) }),
    0: reset,
  };
  // On a button or a box, the space bar presses it.
  if (!event.target.matches("button, input")) {
    actions[" "] = () => choose({ state: next(states, state) });
  }
  const action = isShortcut(event) && actions[event.key.toLowerCase()];
  if (!action) return;
  event.preventDefault();
  action();
}

function connectControls() {
  const doubling = (event) => 2 ** event.target.valueAsNumber;
  const toggle = (layer, shown) => {
    layer.shown = shown;
    redraw({ isMoving: false });
  };
  listChoices("states", scene.states, (state) => choose({ state }));
  listChoices("colorings", scene.colorings, (coloring) => choose({ coloring }));
  listScans(scene.layers, toggle, findLayer);
  listenForGestures(canvas, moveCamera, pick);
  window.addEventListener("keydown", onKey);
  byId("range").oninput = (event) => choose({ range: doubling(event) }, { isMoving: true });
  byId("size").oninput = (event) => choose({ size: doubling(event) }, { isMoving: true });
  byId("cut").oninput = () => {
    setCut();
    redraw();
  };
  byId("up").onchange = chooseUp;
  byId("reset").onclick = reset;
  byId("plan").onclick = () =>
    moveCamera(() => {
      camera.turn(0, Math.PI);
      frame();
    });
  byId("expand").hidden = !document.fullscreenEnabled;
  byId("expand").onclick = () => {
    if (document.fullscreenElement) document.exitFullscreen();
    else document.documentElement.requestFullscreen();
  };
  new ResizeObserver(() => {
    if (isFramed) frame();
    redraw();
  }).observe(canvas);
}

document.title = scene.layers.slice(0, 3).map(({ name }) => name).join(", ");
listFigures("figures", scene.figures);
listMatrices(scene.layers);
connectControls();
reset();

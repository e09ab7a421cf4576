// The text around the canvas. Whatever comes from the user's files is set as text, never as markup.

const LABELS = {
  before: "Before",
  after: "After",
  scan: "By scan",
  own: "Own colours",
  residual: "Residual",
  height: "Height",
};
const byId = (id) => document.getElementById(id);
const cssColor = (color) => `rgb(${color.join(",")})`;
const counted = (count) => count.toLocaleString("en-US");
const tidy = (value, digits = 10) => String(Number(value.toPrecision(digits)));

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The largest of 1, 2 and 5 times a power of ten that is at most `value`.
function roundBelow(value) {
  const power = 10 ** Math.floor(Math.log10(value) + 1e-9);
  return power * [5, 2, 1].find((lead) => lead * power <= value * 1.000001);
}

function listChoices(id, names, choose) {
  const button = (name) =>
    element("button", { value: name, onclick: () => choose(name) }, LABELS[name]);
  byId(id).append(...names.map(button));
  byId(id).hidden = names.length < 2;
}

function markChoice(id, name) {
  for (const button of byId(id).children) {
    button.setAttribute("aria-pressed", button.value === name);
  }
}

function listScans(layers, toggle, frame) {
  for (const layer of layers) {
    const box = element("input", { type: "checkbox", checked: true });
    box.style.accentColor = cssColor(layer.color);
    box.onchange = () => toggle(layer, box.checked);
    const count = element("small", { title: "Points in the scan" }, counted(layer.total));
    const name = element("bdi", {}, layer.name);
    const find = element("button", { title: "Fill the view with this scan" }, "Find");
    find.onclick = () => frame(layer);
    byId("scans").append(element("li", {}, element("label", {}, box, name, count), find));
  }
}

function listFigures(id, figures) {
  const rows = figures.flatMap(([label, value]) => [
    element("dt", {}, label),
    element("dd", { className: label === "Warning" ? "warning" : "" }, value),
  ]);
  byId(id).querySelector("dl").replaceChildren(...rows);
  byId(id).hidden = !rows.length;
}

function listNotes(notes) {
  const items = notes.map((note) => element("li", {}, note));
  byId("notes").querySelector("ul").replaceChildren(...items);
  byId("notes").hidden = !notes.length;
}

function listMatrices(layers) {
  for (const { name, matrix } of layers.filter((layer) => layer.matrix)) {
    const cell = (value) => element("td", { title: value }, entryText(value));
    const table = element("table", {}, ...matrix.map((row) => element("tr", {}, ...row.map(cell))));
    const copy = element("button", { title: "Copy with every digit" }, "Copy");
    copy.onclick = () => copyText(matrix.map((row) => row.join(" ") + "\n").join(""), copy);
    const title = element("h2", {}, "Matrix of ", element("bdi", {}, name));
    const header = element("header", {}, title, copy);
    const body = element("div", { className: "matrix" }, table);
    byId("matrices").append(element("section", {}, header, body));
  }
}

function entryText(value) {
  if (Number.isInteger(value) && Math.abs(value) < 1e9) return String(value);
  if (Math.abs(value) >= 1e9) return value.toExponential(4);
  return value.toFixed(Math.abs(value) < 100 ? 6 : 3);
}

// The clipboard's own interface is missing on pages served over plain HTTP, as from a lab's server.
function copyText(text, button) {
  const fill = (event) => {
    event.clipboardData.setData("text/plain", text);
    event.preventDefault();
  };
  document.addEventListener("copy", fill);
  button.textContent = document.execCommand("copy") ? "Copied" : "Not allowed";
  document.removeEventListener("copy", fill);
  setTimeout(() => (button.textContent = "Copy"), 1500);
}

function showLegend(scene, scale) {
  byId("legend").hidden = !scale;
  if (!scale) return;
  const span = scale.high - scale.low, step = roundBelow(span / 2), marks = [];
  for (let count = Math.ceil(scale.low / step - 1e-6); count <= scale.high / step + 1e-6; count++) {
    const mark = element("span", {}, tidy(count * step));
    mark.style.left = `${(100 * (count * step - scale.low)) / span}%`;
    marks.push(mark);
  }
  const isCrowded = marks.reduce((sum, mark) => sum + mark.textContent.length, 0) > 24;
  const stops = scene.ramp.filter((_, i) => i % 15 === 0).map(cssColor);
  byId("legend-title").textContent = `${scale.title}, in the scans' units`;
  byId("ramp").style.background = `linear-gradient(to right, ${stops.join(",")})`;
  byId("ramp").replaceChildren(...marks.filter((_, i) => !isCrowded || i % 2 === 0));
  byId("beyond").hidden = !scale.beyond;
  byId("beyond").firstChild.style.background = cssColor(scene.beyond);
  byId("beyond").lastChild.textContent = scale.beyond;
}

// `pixel` is the length that one CSS pixel spans at the camera's target.
function showRuler(pixel) {
  const length = roundBelow(120 * pixel);
  byId("ruler").firstChild.style.width = `${length / pixel}px`;
  byId("ruler").lastChild.textContent = tidy(length);
}

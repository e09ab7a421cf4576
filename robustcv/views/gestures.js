// Turns the mouse, fingers and arrow keys into moves of the camera.
// `moveCamera(change)` applies a change to the camera, and `pick(across, down)` centres on a point.

function listenForGestures(canvas, moveCamera, pick) {
  const pointers = new Map();
  let lastTap = null;
  let travelled = 0;

  // From the middle of the canvas, in shares of its shorter side.
  function placeOf(event) {
    const box = canvas.getBoundingClientRect();
    const side = Math.min(box.width, box.height);
    return {
      x: (event.clientX - box.left - box.width / 2) / side,
      y: (event.clientY - box.top - box.height / 2) / side,
    };
  }

  function pickAt(event) {
    const box = canvas.getBoundingClientRect();
    pick((event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height);
  }

  const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);

  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    travelled = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, placeOf(event));
  });

  canvas.addEventListener("pointermove", (event) => {
    const was = pointers.get(event.pointerId);
    if (!was) return;
    const now = placeOf(event);
    const [dx, dy] = [now.x - was.x, now.y - was.y];
    const other = [...pointers.values()].find((place) => place !== was);
    pointers.set(event.pointerId, now);
    travelled += apart(now, was);
    moveCamera((camera) => {
      if (other) {
        const factor = Math.max(apart(now, other), 0.01) / Math.max(apart(was, other), 0.01);
        camera.pan(dx / 2, dy / 2);
        camera.zoom(factor, (now.x + other.x) / 2, (now.y + other.y) / 2);
      } else if (event.buttons > 1 || event.shiftKey || event.ctrlKey || event.metaKey) {
        camera.pan(dx, dy);
      } else {
        camera.turn(-4 * dx, 4 * dy);
      }
    });
  });

  // Not every browser makes a dblclick of two taps.
  canvas.addEventListener("pointerup", (event) => {
    pointers.delete(event.pointerId);
    if (event.pointerType !== "touch") return;
    const tap = travelled < 0.03 ? { ...placeOf(event), time: event.timeStamp } : null;
    if (tap && lastTap && tap.time - lastTap.time < 400 && apart(tap, lastTap) < 0.1) pickAt(event);
    lastTap = tap;
  });
  canvas.addEventListener("dblclick", (event) => lastTap || pickAt(event));
  canvas.addEventListener("mousemove", (event) => event.movementX && (lastTap = null));
  canvas.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  canvas.addEventListener("contextmenu", (event) => event.preventDefault());

  function onWheel(event) {
    // In a notebook, the wheel scrolls past the view until the view has been clicked.
    if (window.top !== window && !document.hasFocus() && !event.ctrlKey) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
    const { x, y } = placeOf(event);
    moveCamera((camera) => camera.zoom(Math.exp(-clamp(pixels, -400, 400) / 500), x, y));
  }
  canvas.addEventListener("wheel", onWheel, { passive: false });

  const arrows = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
  const zooms = { "+": 1.25, "=": 1.25, "-": 0.8 };
  window.addEventListener("keydown", (event) => {
    const [arrow, factor] = [arrows[event.key], zooms[event.key]];
    if (!(arrow || factor) || !isShortcut(event) || event.target.type === "range") return;
    event.preventDefault();
    moveCamera((camera) => {
      if (factor) camera.zoom(factor);
      else if (event.shiftKey) camera.pan(...times(arrow, 0.05));
      else camera.turn(-0.1 * arrow[0], 0.1 * arrow[1]);
    });
  });
}

// Whether a key is meant for the view, and not for the browser or an open list.
const isShortcut = (event) =>
  !event.ctrlKey && !event.metaKey && !event.altKey && event.target.tagName !== "SELECT";

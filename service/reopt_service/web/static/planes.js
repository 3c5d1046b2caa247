// Today's image in three planes, with contours and isodoses.
"use strict";

// `layers()` gives what lies over the image: { organs, dotted, dose, prescription, active }.
function planeViewer(scene, layers) {
  const slices = scene.slices_mm, { image, planning } = scene.volumes;
  const around = [-6, 0, 6].map((mm) => scene.centre_mm.map((at) => at + mm));
  const tissue = resample(image, PLANES[0], around.map((at) => at[0]), around.map((at) => at[1]), scene.centre_mm[2]).sort()[4];
  const state = { at: [...scene.centre_mm], centre: [...scene.centre_mm], slice: nearestSlice(slices, scene.centre_mm[2]), fieldMm: 170,
    window: 400, level: Math.abs(tissue) > 100 ? Math.round(tissue) : 40, blend: 0, planned: false, isodoses: true, ring: null };

  const views = PLANES.map((plane) => {
    const canvas = el("canvas", { tabIndex: 0, id: plane.name.toLowerCase(), "aria-label": `${plane.name} slice` });
    const mmPerPixel = () => (state.fieldMm * (plane.through === 2 ? 1 : 0.85)) / Math.min(canvas.width, canvas.height);
    const toMm = (x, y) => [state.centre[plane.right] + (x - canvas.width / 2) * mmPerPixel(), state.centre[plane.down] + plane.sign * (y - canvas.height / 2) * mmPerPixel()];
    const toPixel = (right, down) => [canvas.width / 2 + (right - state.centre[plane.right]) / mmPerPixel(), canvas.height / 2 + (plane.sign * (down - state.centre[plane.down])) / mmPerPixel()];
    const cut = (volume, cell) => resample(volume, plane, Array.from({ length: Math.ceil(canvas.width / cell) }, (_, i) => toMm(i * cell, 0)[0]),
      Array.from({ length: Math.ceil(canvas.height / cell) }, (_, j) => toMm(0, j * cell)[1]), state.at[plane.through]);
    return { plane, canvas, mmPerPixel, toMm, toPixel, cut, under: el("canvas") };
  });

  // The image and the isodoses are kept, so that a stroke redraws only contours.
  function paintUnder({ canvas, under, cut }, { dose, prescription }) {
    const CELL = 2, hu = cut(image, CELL), other = state.blend > 0 && cut(planning, CELL);
    const small = new OffscreenCanvas(Math.ceil(canvas.width / CELL), Math.ceil(canvas.height / CELL)), picture = new ImageData(small.width, small.height), pixels = picture.data;
    for (let n = 0; n < hu.length; n++) {
      const today = hu[n] - state.level, value = other ? today + state.blend * (other[n] - 40 - today) : today;
      pixels[4 * n] = pixels[4 * n + 1] = pixels[4 * n + 2] = 255 * (value / state.window + 0.5);
      pixels[4 * n + 3] = 255;
    }
    small.getContext("2d").putImageData(picture, 0, 0);
    const context = Object.assign(under, { width: canvas.width, height: canvas.height }).getContext("2d");
    context.drawImage(small, -CELL / 2, -CELL / 2, CELL * small.width, CELL * small.height);
    const samples = dose && state.isodoses && cut(dose, 5);
    for (const [level, colour] of samples ? ISODOSES : []) strokeLevel(context, samples, Math.ceil(canvas.width / 5), 5, (level * prescription) / 100, colour, 1);
  }

  // Across the slices, an organ is a stack of slabs.
  function trace(context, { plane, toPixel }, organ) {
    const line = (...points) => points.forEach((point, n) => context[n ? "lineTo" : "moveTo"](...toPixel(...point)));
    if (plane.through === 2) return (organ.get(state.slice) ?? []).forEach((outline) => line(...outline, outline[0]));
    const ends = new Map([...organ].map(([slice, outlines]) => [slice, crossings(outlines, plane.through, state.at[plane.through])]));
    const face = (n) => ((slices[n] ?? 2 * slices[n - 1] - slices[n - 2]) + (slices[n - 1] ?? 2 * slices[0] - slices[1])) / 2;
    for (const [slice, own] of ends) for (const mm of own) line([mm, face(slice)], [mm, face(slice + 1)]);
    for (const n of new Set([...ends.keys()].flatMap((slice) => [slice, slice + 1]))) {
      const both = [...(ends.get(n - 1) ?? []), ...(ends.get(n) ?? [])].sort((a, b) => a - b);
      for (let k = 0; k < both.length; k += 2) line([both[k], face(n)], [both[k + 1], face(n)]);
    }
  }

  function paint(view, shown) {
    const { canvas, plane, toPixel } = view, context = canvas.getContext("2d"), { width, height } = canvas;
    const key = JSON.stringify([width, height, state.at[plane.through], state.centre, state.fieldMm, state.window, state.level, state.blend, state.isodoses]);
    if (key !== view.key || shown.dose !== view.dose) paintUnder(view, shown);
    Object.assign(view, { key, dose: shown.dose });
    context.drawImage(view.under, 0, 0);
    const stroke = (colour, lineWidth, dash, draw) => {
      context.beginPath();
      draw();
      Object.assign(context, { strokeStyle: colour, lineWidth, lineJoin: "round" }).setLineDash(dash);
      context.stroke();
    };
    for (const [role, organ] of state.planned ? shown.dotted : []) stroke(colourOf(role), 1.5, [3, 4], () => trace(context, view, organ));
    for (const [role, organ] of shown.organs) stroke(colourOf(role), role === shown.active ? 3 : 1.8, [], () => trace(context, view, organ));
    const [x, y] = toPixel(state.at[plane.right], state.at[plane.down]);
    stroke("#fff", 1, [], () => [[0, y, 22, 0], [width - 22, y, 22, 0], [x, 0, 0, 22], [x, height - 22, 0, 22]].forEach((tick) => context.rect(...tick)));
    if (state.ring && plane.through === 2) stroke("#fff", 1, [], () => context.arc(...toPixel(...state.ring.at), state.ring.mm / view.mmPerPixel(), 0, 7));
    const name = state.blend > 0.5 ? "PLANNING CT" : "Today";
    const texts = [[plane.letters[0], 8, height / 2 - 12], [plane.letters[1], width - 18, height / 2 - 12], [plane.letters[2], width / 2 + 12, 18],
      [plane.letters[3], width / 2 + 12, height - 8], [`${name}, ${"xyz"[plane.through]} = ${fixed(state.at[plane.through])} mm`, 8, height - 8]];
    Object.assign(context, { font: "600 14px system-ui", fillStyle: "#fff", strokeStyle: "#000", lineWidth: 3 });
    for (const text of texts) ["strokeText", "fillText"].forEach((draw) => context[draw](...text));
  }

  function redraw() {
    state.at[2] = slices[state.slice];
    const shown = layers();
    for (const view of views.filter(({ canvas }) => canvas.clientWidth && canvas.clientHeight)) {
      const { canvas } = view;
      if (canvas.width !== canvas.clientWidth || canvas.height !== canvas.clientHeight) Object.assign(canvas, { width: canvas.clientWidth, height: canvas.clientHeight });
      paint(view, shown);
    }
    for (const input of controls.querySelectorAll("input")) input[input.type === "checkbox" ? "checked" : "value"] = state[input.name];
  }
  const set = (changes) => { Object.assign(state, changes); redraw(); };
  const scroll = (by) => set({ slice: Math.max(0, Math.min(slices.length - 1, state.slice + by)) });

  // The wheel scrolls, or zooms with Ctrl. The right button pans.
  for (const { canvas, plane, mmPerPixel } of views) {
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      const by = -Math.sign(event.deltaY);
      if (event.ctrlKey) set({ fieldMm: Math.max(60, Math.min(500, state.fieldMm * 0.9 ** by)) });
      else if (plane.through === 2) scroll(by);
      else set({ at: state.at.with(plane.through, state.at[plane.through] + 2 * by) });
    });
    canvas.oncontextmenu = (event) => event.preventDefault();
    canvas.addEventListener("pointermove", (event) => {
      if (event.buttons !== 2) return;
      state.centre[plane.right] -= event.movementX * mmPerPixel();
      state.centre[plane.down] -= plane.sign * event.movementY * mmPerPixel();
      redraw();
    });
  }
  function goTo({ plane }, [right, down]) {
    const at = state.at.with(plane.right, right).with(plane.down, down);
    set({ at, slice: nearestSlice(slices, at[2]) });
  }

  const input = (name, properties) => el("input", { name, ...properties, oninput() { set({ [name]: this.type === "checkbox" ? this.checked : this.valueAsNumber }); } });
  const slider = (text, name, min, max, step) => labelled(text, input(name, { type: "range", min, max, step, style: "width:80px" }));
  const controls = el("div", { className: "controls legend" }, slider("Slice", "slice", 0, slices.length - 1, 1), slider("Field", "fieldMm", 60, 500, 1),
    slider("Window", "window", 100, 2000, 10), slider("Level", "level", -600, 900, 1), slider(["Planning CT", el("kbd", null, "C")], "blend", 0, 1, 0.1),
    labelled(input("planned", { type: "checkbox" }), "planned contours, dotted"),
    labelled(input("isodoses", { type: "checkbox" }), ["isodoses", ...[...ISODOSES].flatMap(([level, colour]) => [swatch(colour), `${level}%`])]));
  const planes = el("div", { className: "planes" }, views.map((view) => view.canvas));
  new ResizeObserver(redraw).observe(planes);
  return { planes, controls, views, state, set, scroll, goTo, redraw };
}

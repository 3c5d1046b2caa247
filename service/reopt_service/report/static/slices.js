// The report's three planes through the anatomy and the dose.
"use strict";

const WIDTH = 520, HEIGHT = 420, DIFFERENCE_PERCENT = 20;

function paint(view, state) {
  const { plane } = view, { volumes, outlines, result } = DATA, context = view.canvas.getContext("2d");
  const positions = (count, cell, axis, sign, size) =>
    Array.from({ length: count }, (_, n) => state.centre[axis] + sign * (n * cell - size / 2) * state.mmPerPixel);
  const cut = (volume, cell = 1) => resample(volume, plane, positions(WIDTH / cell, cell, plane.right, 1, WIDTH),
    positions(HEIGHT / cell, cell, plane.down, plane.sign, HEIGHT), state.at[plane.through]);
  const percent = 100 / result.prescription_gy, difference = state.dose === "difference";
  const doseVolume = volumes[difference ? "dose" : state.dose];

  const hu = cut(volumes.image), planned = state.blend > 0 && cut(volumes.planning);
  const wash = doseVolume && (difference || state.wash) && cut(doseVolume), scheduled = difference && cut(volumes.scheduled);
  const picture = context.createImageData(WIDTH, HEIGHT), pixels = picture.data;
  for (let n = 0; n < hu.length; n++) {
    const value = planned ? hu[n] + state.blend * (planned[n] - hu[n]) : hu[n];
    const grey = Math.max(0, Math.min(255, 255 * ((value - state.level) / state.window + 0.5)));
    const shown = wash ? (wash[n] - (difference ? scheduled[n] : 0)) * percent : 0;
    const opacity = difference ? Math.min(0.75, Math.abs(shown) / 12) : shown > 10 ? 0.5 : 0;
    const tint = opacity > 0.01 && (difference ? SIGNED(0.5 + shown / DIFFERENCE_PERCENT / 2) : HEAT(shown / 110));
    for (let c = 0; c < 3; c++) pixels[4 * n + c] = tint ? grey + opacity * (tint[c] - grey) : grey;
    pixels[4 * n + 3] = 255;
  }
  context.putImageData(picture, 0, 0);

  const line = (samples, ...style) => strokeLevel(context, samples, WIDTH / 4, 4, ...style);
  if (doseVolume && !wash) {
    const samples = cut(doseVolume, 4);
    for (const [level, colour] of ISODOSES) line(samples, level / percent, colour, 1.1);
  }
  for (const which of ["planning", "today"].filter((name) => state[name])) {
    for (const [name, mask] of Object.entries(outlines[which])) {
      line(cut(mask, 4), 0.5, colourOf(name), which === "today" ? 2.6 : 1.6, which === "planning");
    }
  }
  Object.assign(context, { font: "bold 17px system-ui", textAlign: "center", fillStyle: "#fff", strokeStyle: "#000", lineWidth: 3 });
  const cursor = [WIDTH / 2 + (state.at[plane.right] - state.centre[plane.right]) / state.mmPerPixel,
    6 + HEIGHT / 2 + plane.sign * (state.at[plane.down] - state.centre[plane.down]) / state.mmPerPixel];
  [[12, HEIGHT / 2], [WIDTH - 12, HEIGHT / 2], [WIDTH / 2, 20], [WIDTH / 2, HEIGHT - 8], cursor].forEach((place, n) => {
    context.strokeText(`${plane.letters}+`[n], ...place);
    context.fillText(`${plane.letters}+`[n], ...place);
  });
  view.slider.value = state.at[plane.through];
  view.caption.textContent = `${plane.name}, ${"xyz"[plane.through]} = ${fixed(state.at[plane.through])} mm`;
}

async function sliceViewer() {
  const { volumes, outlines, result } = DATA;
  await Promise.all([volumes, outlines.today, outlines.planning].flatMap(Object.values).map(inflate));
  const state = { at: [...result.isocenter_mm], centre: [...result.isocenter_mm], mmPerPixel: 0.42, dose: "dose",
    wash: false, today: true, planning: true, blend: 0, window: 500, level: 40 };
  const readout = el("p", { className: "quiet", id: "readout" }), legend = el("div", { className: "controls" });

  const views = PLANES.map((plane) => {
    const axis = plane.through, step = volumes.image.spacing[axis], first = volumes.image.origin[axis];
    const last = first + step * (volumes.image.size[axis] - 1);
    const move = (mm) => { state.at[axis] = Math.max(first, Math.min(last, mm)); redraw(); };
    const canvas = el("canvas", { width: WIDTH, height: HEIGHT, tabIndex: 0, id: plane.name.toLowerCase(),
      "aria-label": `${plane.name} slice. Arrow keys scroll.` });
    canvas.addEventListener("wheel", (event) => { event.preventDefault(); move(state.at[axis] - step * Math.sign(event.deltaY)); });
    canvas.onkeydown = (event) => {
      const direction = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1 }[event.key];
      if (direction) { event.preventDefault(); move(state.at[axis] + direction * step); }
    };
    canvas.onclick = (event) => {
      const mm = (state.mmPerPixel * WIDTH) / canvas.clientWidth;
      state.at[plane.right] = state.centre[plane.right] + (event.offsetX - canvas.clientWidth / 2) * mm;
      state.at[plane.down] = state.centre[plane.down] + plane.sign * (event.offsetY - canvas.clientHeight / 2) * mm;
      redraw();
    };
    const slider = el("input", { type: "range", min: first, max: last, step: "any", tabIndex: -1,
      "aria-label": `${plane.name} position`, oninput: () => move(slider.valueAsNumber) });
    return { plane, canvas, slider, caption: el("figcaption") };
  });

  function redraw() {
    views.forEach((view) => paint(view, state));
    const here = (volume) => resample(volume, PLANES[0], [state.at[0]], [state.at[1]], state.at[2])[0];
    readout.textContent = `At the cross: ${fixed(here(volumes.image), 0)} HU, ${fixed(here(volumes.dose))} Gy`
      + (volumes.scheduled ? ` adapted, ${fixed(here(volumes.scheduled))} Gy scheduled` : "") + ", over the whole course.";
    const keys = state.dose === "difference"
      ? [-1, -0.5, 0.5, 1].map((s) => [css(SIGNED(0.5 + s / 2)), `${s > 0 ? "+" : ""}${s * DIFFERENCE_PERCENT}%`])
      : [...ISODOSES].map(([level, colour]) => [state.wash ? css(HEAT(level / 110)) : colour, `${level}%`]);
    const named = Object.keys(outlines.today).map((name) => [colourOf(name), name]);
    legend.replaceChildren(...[...(state.dose === "none" ? [] : keys), ...named].map(([c, text]) => el("span", null, swatch(c), ` ${text}`)));
  }

  const bound = (key, control, read) => Object.assign(control, { name: key, oninput() { state[key] = read(control); redraw(); } });
  const tick = (key, text) => labelled(bound(key, el("input", { type: "checkbox", checked: state[key] }), (c) => c.checked), text);
  const number = (key, text, properties) => labelled(text, bound(key, el("input", { type: "number", step: 20, ...properties, value: state[key] }),
    (c) => (Number.isFinite(c.valueAsNumber) ? c.valueAsNumber : state[key])));
  const doses = volumes.scheduled ? [["dose", "adapted"], ["scheduled", "scheduled"], ["difference", "adapted − scheduled"]] : [["dose", "plan"]];
  const controls = el("div", { className: "controls screen" },
    labelled("Dose", bound("dose", select([...doses, ["none", "none"]]), (c) => c.value)),
    tick("wash", "colour wash"), tick("today", "contours"), result.fraction > 0 && tick("planning", "planning contours (dotted)"),
    number("window", "Window", { min: 20 }), number("level", "Level"),
    number("mmPerPixel", "Field", { type: "range", min: 0.2, max: 1, step: 0.02 }),
    volumes.planning && number("blend", "Today → planning CT", { type: "range", min: 0, max: 1, step: 0.1 }),
    el("button", { onclick() { state.at = [...result.indices.hottest_mm]; redraw(); } }, "Hot spot"),
    el("button", { onclick() { state.at = [...result.isocenter_mm]; redraw(); } }, "Isocentre"));
  redraw();
  return section("Dose on the anatomy", controls,
    el("div", { className: "views" }, views.map((v) => el("figure", null, v.canvas, v.slider, v.caption))), legend, readout);
}

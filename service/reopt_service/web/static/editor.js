// The hand's part in editing: tools, keys and undo.
"use strict";

const TOOLS = { look: ["Look", "L"], brush: ["Brush", "B"], eraser: ["Eraser", "E"], push: ["Push", "P"], move: ["Move organ", "M"] };

// `edits` maps each role that was touched to its organ. `host` has organOf(role), isEditing(), and is told began() and changed().
function contourEditor(scene, viewer, edits, host) {
  const slices = scene.slices_mm, roles = Object.keys(scene.carried), undone = [], done = [], toolbar = el("div");
  const editor = { edits, role: scene.target, tool: "look", radiusMm: 5, toolbar, replace };
  let stroke = null;

  const put = (organ) => { editor.edits = new Map(editor.edits).set(editor.role, organ); };
  function finish(before) {
    if (editor.edits !== before) {
      done.push(before);
      undone.length = 0;
    }
    host.changed();
    show();
  }
  function replace(next) {
    const before = editor.edits;
    editor.edits = next;
    finish(before);
  }
  function apply(change) {
    const organ = host.organOf(editor.role), changed = change(organ);
    if (changed !== organ) replace(new Map(editor.edits).set(editor.role, changed));
  }
  function travel(from, to) {
    if (!from.length) return;
    to.push(editor.edits);
    editor.edits = from.pop();
    finish(editor.edits);
  }
  const choose = (changes) => { Object.assign(editor, changes); show(); };
  const nudge = (dx, dy, dz) => () => apply((organ) => movedOrgan(organ, dx, dy, dz, slices.length));
  const ACTIONS = [
    ["Clear slice", "Del", () => apply((organ) => (organ.has(viewer.state.slice) ? withPlane(organ, viewer.state.slice, []) : organ))],
    ["Fill between slices", "F", () => apply((organ) => filled(organ, slices))],
    ["Undo", "Ctrl+Z", () => travel(done, undone), () => !done.length],
    ["Redo", "Ctrl+Y", () => travel(undone, done), () => !undone.length],
    ["Reset organ", "", () => replace(new Map([...editor.edits].filter(([role]) => role !== editor.role))), () => !editor.edits.has(editor.role)],
  ];

  function drag(view, at) {
    const { organ, slice, path, tool } = stroke, plane = organ.get(slice) ?? [];
    if (tool === "move") {
      const move = [0, 0, 0].with(view.plane.right, at[0] - path[0][0]).with(view.plane.down, at[1] - path[0][1]);
      if (move.some(Boolean)) put(movedOrgan(organ, move[0], move[1], nearestSlice(slices, slices[slice] + move[2]) - slice, slices.length));
      return;
    }
    const drawn = tool === "push" ? pushed(stroke.pushed ?? plane, path.at(-1), at, editor.radiusMm) : brushed(plane, [...path, at], editor.radiusMm, tool === "brush");
    Object.assign(stroke, { pushed: drawn, path: [...path, at] });
    if (drawn !== plane) put(withPlane(organ, slice, drawn));
  }
  for (const view of viewer.views) {
    const place = (event) => view.toMm(event.offsetX, event.offsetY), axial = view.plane.through === 2;
    const tool = () => (host.isEditing() && (axial || editor.tool === "move") ? editor.tool : "look");
    const follow = (event) => {
      if (stroke) drag(view, place(event));
      viewer.set({ ring: ["look", "move"].includes(tool()) ? null : { at: place(event), mm: editor.radiusMm * (tool() === "push" ? 2 : 1) } });
    };
    view.canvas.onpointerdown = (event) => {
      if (event.button) return;
      if (tool() === "look") return viewer.goTo(view, place(event));
      view.canvas.setPointerCapture(event.pointerId);
      stroke = { before: editor.edits, organ: host.organOf(editor.role), slice: viewer.state.slice, path: [place(event)], tool: tool() };
      host.began();
      follow(event);
    };
    view.canvas.onpointermove = follow;
    view.canvas.onpointerleave = () => viewer.set({ ring: null });
    view.canvas.onpointerup = view.canvas.onpointercancel = () => {
      const ended = stroke;
      stroke = null;
      if (ended) finish(ended.before);
    };
  }

  const LOOKING = { ArrowUp: () => viewer.scroll(1), ArrowDown: () => viewer.scroll(-1), C: () => viewer.set({ blend: viewer.state.blend > 0.5 ? 0 : 1 }) };
  const EDITING = { ...Object.fromEntries([...ACTIONS.map(([, key, act]) => [key, act]), ...roles.map((role, n) => [n + 1, () => choose({ role })]),
    ...Object.entries(TOOLS).map(([tool, [, key]]) => [key, () => choose({ tool })])]),
  "[": () => choose({ radiusMm: Math.max(1, editor.radiusMm - 1) }), "]": () => choose({ radiusMm: Math.min(25, editor.radiusMm + 1) }),
  "Shift+ArrowLeft": nudge(-1, 0, 0), "Shift+ArrowRight": nudge(1, 0, 0), "Shift+ArrowUp": nudge(0, -1, 0), "Shift+ArrowDown": nudge(0, 1, 0),
  "Shift+PageUp": nudge(0, 0, 1), "Shift+PageDown": nudge(0, 0, -1) };
  document.onkeydown = (event) => {
    if (stroke || event.altKey || event.target.matches("select, input:not([type=checkbox], [type=range])")) return;
    const name = event.key.length === 1 ? event.key.toUpperCase() : event.key.replace("Delete", "Del");
    const key = (event.ctrlKey || event.metaKey ? "Ctrl+" : event.shiftKey && name.length > 1 ? "Shift+" : "") + name;
    const act = LOOKING[key] ?? (host.isEditing() && EDITING[key]);
    if (!act) return;
    event.preventDefault();
    act();
  };

  function show() {
    const button = (text, key, properties) => el("button", properties, text, key && el("kbd", null, key));
    const size = el("input", { type: "range", min: 1, max: 25, value: editor.radiusMm, style: "width:80px", onchange: () => choose({ radiusMm: size.valueAsNumber }) });
    fill(toolbar, el("div", { className: "controls legend" }, roles.map((role, n) => button([swatch(colourOf(role)), ` ${role}${editor.edits.has(role) ? " ✎" : ""}`], n < 9 && String(n + 1),
      { name: role, "aria-pressed": role === editor.role, onclick: () => choose({ role }) })), ACTIONS.slice(2).map(action)),
    el("div", { className: "controls legend" }, Object.entries(TOOLS).map(([tool, [text, key]]) => button(text, key, { name: tool, "aria-pressed": tool === editor.tool, onclick: () => choose({ tool }) })),
      labelled([`${2 * editor.radiusMm} mm`, el("kbd", null, "[ ]")], size), ACTIONS.slice(0, 2).map(action)));
    function action([text, key, onclick, idle]) { return button(text, key, { onclick, disabled: idle?.() }); }
    viewer.redraw();
  }
  return Object.assign(editor, { show });
}

// The geometry of editing. An outline is a list of [x, y] in mm, a plane is a list of outlines under the even-odd rule,
// and an organ maps the index of a slice to its plane. Nothing here changes what it is given.
"use strict";

const CELL_MM = 0.5;

function organFrom(flat, slices) {
  const organ = new Map();
  for (const values of flat) {
    const slice = nearestSlice(slices, values[2]), outline = Array.from({ length: values.length / 3 }, (_, n) => [values[3 * n], values[3 * n + 1]]);
    organ.set(slice, [...(organ.get(slice) ?? []), outline]);
  }
  return organ;
}
const flatFrom = (organ, slices) => [...organ].flatMap(([slice, plane]) => plane.map((outline) => outline.flatMap(([x, y]) => [x, y, slices[slice]])));
const nearestSlice = (slices, z) => slices.reduce((best, mm, n) => (Math.abs(mm - z) < Math.abs(slices[best] - z) ? n : best), 0);

function withPlane(organ, slice, plane) {
  const changed = new Map(organ);
  if (plane.length) changed.set(slice, plane);
  else changed.delete(slice);
  return changed;
}

const sidesOf = (plane) => plane.flatMap((outline) => outline.map((point, n) => [point, outline[(n + 1) % outline.length]]));

// Where the line on which coordinate `axis` is `mm` enters and leaves.
function crossings(plane, axis, mm) {
  const found = [];
  for (const outline of plane) {
    for (let n = 0, a = outline.at(-1); n < outline.length; a = outline[n++]) {
      const b = outline[n];
      if (a[axis] > mm !== b[axis] > mm) found.push(a[1 - axis] + ((mm - a[axis]) * (b[1 - axis] - a[1 - axis])) / (b[axis] - a[axis]));
    }
  }
  return found.sort((a, b) => a - b);
}

function latticeAround(points, marginMm, cell) {
  const [[x, columns], [y, rows]] = [0, 1].map((axis) => {
    const values = points.map((point) => point[axis]), first = Math.floor((values.reduce((a, b) => Math.min(a, b)) - marginMm) / cell);
    return [first * cell, Math.ceil((values.reduce((a, b) => Math.max(a, b)) + marginMm) / cell) - first + 1];
  });
  return { x, y, columns, rows, cell };
}

// Tells `visit` the index and distance of each lattice point near the side from a to b.
function nearSide({ x, y, columns, rows, cell }, [ax, ay], [bx, by], reachMm, visit) {
  const span = (p, q, origin, count) => [Math.max(0, Math.ceil((Math.min(p, q) - reachMm - origin) / cell)), Math.min(count - 1, (Math.max(p, q) + reachMm - origin) / cell)];
  const [left, right] = span(ax, bx, x, columns), [top, bottom] = span(ay, by, y, rows), dx = bx - ax, dy = by - ay, square = dx * dx + dy * dy || 1;
  for (let j = top; j <= bottom; j++) {
    for (let i = left; i <= right; i++) {
      const px = x + i * cell - ax, py = y + j * cell - ay, along = Math.max(0, Math.min(1, (px * dx + py * dy) / square));
      visit(j * columns + i, Math.sqrt((px - along * dx) ** 2 + (py - along * dy) ** 2));
    }
  }
}

// The distance to the outlines, negative inside, and exact up to `reachMm`.
function distances(plane, lattice, reachMm) {
  const { x, y, columns, rows, cell } = lattice, field = new Float32Array(columns * rows).fill(reachMm);
  for (const [a, b] of sidesOf(plane)) nearSide(lattice, a, b, reachMm, (n, mm) => { if (mm < field[n]) field[n] = mm; });
  for (let j = 0; j < rows; j++) {
    const ends = crossings(plane, 1, y + j * cell);
    for (let k = 0; k < ends.length; k += 2) {
      for (let i = Math.ceil((ends[k] - x) / cell); i < (ends[k + 1] - x) / cell; i++) field[j * columns + i] *= -1;
    }
  }
  return field;
}

// Marching squares, joined into closed outlines. Side 2n runs right from point n, and side 2n + 1 runs down.
function traced(field, { x, y, columns, rows, cell }) {
  const next = new Map(), plane = [];
  for (let n = 0; n < columns * (rows - 1) - 1; n++) {
    const a = field[n] < 0, b = field[n + 1] < 0, c = field[n + columns + 1] < 0, d = field[n + columns] < 0;
    if (a === b && b === c && c === d) continue;
    const inside = [a, b, c, d], sides = [2 * n, 2 * n + 3, 2 * (n + columns), 2 * n + 1];
    for (let k = 0; k < 4; k++) {
      if (inside[k] || !inside[(k + 1) % 4]) continue;
      let last = (k + 1) % 4;
      while (inside[(last + 1) % 4]) last = (last + 1) % 4;
      next.set(sides[k], sides[last]);
    }
  }
  for (let [side] of next) {
    const outline = [];
    while (next.has(side)) {
      const n = side >> 1, down = side & 1, share = field[n] / (field[n] - field[n + (down ? columns : 1)]), following = next.get(side);
      outline.push([x + cell * ((n % columns) + share * (1 - down)), y + cell * (Math.floor(n / columns) + share * down)].map((mm) => Math.round(100 * mm) / 100));
      next.delete(side);
      side = following;
    }
    if (outline.length > 4) plane.push(outline);
  }
  return plane;
}

// A round brush along a path. If it changes nothing, the plane itself is returned.
function brushed(plane, path, radiusMm, adds) {
  const lattice = latticeAround([...plane.flat(), ...path], radiusMm + 3 * CELL_MM, CELL_MM), field = distances(plane, lattice, 2 * CELL_MM);
  let changed = false;
  path.forEach((point, k) => nearSide(lattice, path[Math.max(k - 1, 0)], point, radiusMm + 2 * CELL_MM, (n, mm) => {
    const value = adds ? Math.min(field[n], mm - radiusMm) : Math.max(field[n], radiusMm - mm);
    changed ||= value < 0 !== field[n] < 0;
    field[n] = value;
  }));
  return changed ? traced(field, lattice) : plane;
}

// Drags what is near `from` to `to`, in steps so short that no outline is folded over.
function pushed(plane, from, to, radiusMm) {
  const reach = 2 * radiusMm, steps = Math.ceil(Math.hypot(to[0] - from[0], to[1] - from[1]) / (reach / 8)), move = from.map((mm, axis) => (to[axis] - mm) / steps);
  for (let step = 0; step < steps; step++) {
    const [cx, cy] = from.map((mm, axis) => mm + step * move[axis]), pull = ([x, y]) => Math.max(0, 1 - ((x - cx) ** 2 + (y - cy) ** 2) / reach ** 2) ** 2;
    const dense = (outline) => sidesOf([outline]).flatMap(([a, b]) => {
      const length = Math.hypot(b[0] - a[0], b[1] - a[1]), parts = Math.hypot(a[0] - cx, a[1] - cy) < reach + length ? Math.ceil(length / 1.5) : 1;
      return Array.from({ length: parts }, (_, n) => a.map((mm, axis) => mm + ((b[axis] - mm) * n) / parts));
    });
    plane = plane.map((outline) => dense(outline).map((point) => point.map((mm, axis) => mm + move[axis] * pull(point))));
  }
  return plane;
}

// It stops at the ends of the image, so that no slice is lost.
function movedOrgan(organ, dx, dy, slices, sliceCount) {
  const by = Math.max(-Math.min(...organ.keys()), Math.min(sliceCount - 1 - Math.max(...organ.keys()), slices));
  return new Map([...organ].map(([slice, plane]) => [slice + by, plane.map((outline) => outline.map(([x, y]) => [x + dx, y + dy]))]));
}

// Each empty slice between two drawn ones blends their distances (Raya and Udupa 1990), about centres that are blended too.
function filled(organ, slices) {
  const drawn = [...organ.keys()].sort((a, b) => a - b), shifted = (plane, [dx, dy]) => plane.map((outline) => outline.map(([x, y]) => [x + dx, y + dy]));
  const centre = (plane) => {
    const { x, y, columns, rows, cell } = latticeAround(plane.flat(), 0, 0.01);
    return [x + (cell * columns) / 2, y + (cell * rows) / 2];
  };
  for (const [low, high] of drawn.slice(1).map((slice, n) => [drawn[n], slice]).filter(([a, b]) => b > a + 1)) {
    const centres = [low, high].map((slice) => centre(organ.get(slice))), ends = [low, high].map((slice, n) => shifted(organ.get(slice), centres[n].map((mm) => -mm)));
    const lattice = latticeAround(ends.flat(2), 3, 1), [below, above] = ends.map((plane) => distances(plane, lattice, 60));
    for (let slice = low + 1; slice < high; slice++) {
      const share = (slices[slice] - slices[low]) / (slices[high] - slices[low]), blend = (a, b) => a.map((value, n) => value + share * (b[n] - value));
      organ = withPlane(organ, slice, shifted(traced(blend(below, above), lattice), blend(...centres)));
    }
  }
  return organ;
}

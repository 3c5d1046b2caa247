// The geometry of contouring. Nothing here changes what it is given.

import { clamp } from "report/volumes.js";

/**
 * @typedef {number[]} Point  x and y in mm
 * @typedef {Point[]} Contour  closed
 * @typedef {Contour[]} Region  on one slice, under the even-odd rule
 * @typedef {ReadonlyMap<number, Region>} Structure  by the index of the slice
 * @typedef {ReadonlyMap<string, Structure>} Structures  by role
 * @typedef {Record<string, number[][]>} ContourData  by role: contours, each x, y, z of one point after another
 * @typedef {{ x: number, y: number, columns: number, rows: number, cell: number }} Lattice
 */

const CELL_MM = 0.5;

/** @type {(slicesMm: number[], z: number) => number} */
export const nearestSlice = (slicesMm, z) =>
  slicesMm.reduce((best, mm, n) => (Math.abs(mm - z) < Math.abs(slicesMm[best] - z) ? n : best), 0);

/** @type {(data: ContourData, slicesMm: number[]) => Structures} */
export function fromContourData(data, slicesMm) {
  /** @param {number[][]} contours */
  function structureOf(contours) {
    /** @type {Map<number, Region>} */
    const structure = new Map();
    for (const values of contours) {
      const slice = nearestSlice(slicesMm, values[2]);
      const contour = Array.from({ length: values.length / 3 }, (_, n) => [values[3 * n], values[3 * n + 1]]);
      structure.set(slice, [...(structure.get(slice) ?? []), contour]);
    }
    return structure;
  }
  return new Map(Object.entries(data).map(([role, contours]) => [role, structureOf(contours)]));
}

/** @type {(structures: Structures, slicesMm: number[]) => ContourData} */
export function toContourData(structures, slicesMm) {
  /** @type {(entry: [number, Region]) => number[][]} */
  const onSlice = ([slice, region]) => region.map((contour) => contour.flatMap(([x, y]) => [x, y, slicesMm[slice]]));
  return Object.fromEntries([...structures].map(([role, structure]) => [role, [...structure].flatMap(onSlice)]));
}

/** @type {(structure: Structure, slice: number, region: Region) => Structure} */
export function withRegion(structure, slice, region) {
  const changed = new Map(structure);
  if (region.length) changed.set(slice, region);
  else changed.delete(slice);
  return changed;
}

/** @type {(contour: Contour) => Point[][]} */
const edgesOf = (contour) => contour.map((point, n) => [point, contour[(n + 1) % contour.length]]);

/** @type {(region: Region, by: number[]) => Region} */
const translated = (region, [dx, dy]) => region.map((contour) => contour.map(([x, y]) => [x + dx, y + dy]));

/**
 * Where the line on which coordinate `axis` is `mm` enters and leaves the region.
 * @type {(region: Region, axis: number, mm: number) => number[]}
 */
export function crossings(region, axis, mm) {
  const found = [];
  const other = 1 - axis;
  for (const contour of region) {
    for (let n = 0, a = contour[contour.length - 1]; n < contour.length; a = contour[n++]) {
      const b = contour[n];
      if (a[axis] > mm === b[axis] > mm) continue;
      found.push(a[other] + ((mm - a[axis]) * (b[other] - a[other])) / (b[axis] - a[axis]));
    }
  }
  return found.sort((a, b) => a - b);
}

/** @type {(points: Point[]) => number[][]} the least and the greatest x, and the same of y */
const bounds = (points) =>
  [0, 1].map((axis) => [
    points.reduce((least, point) => Math.min(least, point[axis]), Infinity),
    points.reduce((most, point) => Math.max(most, point[axis]), -Infinity),
  ]);

/** @type {(points: Point[], marginMm: number, cell: number) => Lattice} */
function latticeAround(points, marginMm, cell) {
  const [[x, columns], [y, rows]] = bounds(points).map(([low, high]) => {
    const first = Math.floor((low - marginMm) / cell);
    return [first * cell, Math.ceil((high + marginMm) / cell) - first + 1];
  });
  return { x, y, columns, rows, cell };
}

/**
 * Gives `visit` the index and the distance of each lattice point near an edge.
 * @type {(lattice: Lattice, edge: Point[], reachMm: number, visit: (index: number, mm: number) => void) => void}
 */
function nearEdge({ x, y, columns, rows, cell }, [[ax, ay], [bx, by]], reachMm, visit) {
  /** @type {(p: number, q: number, origin: number, count: number) => number[]} */
  const span = (p, q, origin, count) => [
    Math.max(0, Math.ceil((Math.min(p, q) - reachMm - origin) / cell)),
    Math.min(count - 1, (Math.max(p, q) + reachMm - origin) / cell),
  ];
  const [left, right] = span(ax, bx, x, columns);
  const [top, bottom] = span(ay, by, y, rows);
  const [dx, dy] = [bx - ax, by - ay];
  const squaredLength = dx * dx + dy * dy || 1;
  for (let j = top; j <= bottom; j++) {
    for (let i = left; i <= right; i++) {
      const px = x + i * cell - ax;
      const py = y + j * cell - ay;
      const along = clamp((px * dx + py * dy) / squaredLength, 0, 1);
      visit(j * columns + i, Math.sqrt((px - along * dx) ** 2 + (py - along * dy) ** 2));
    }
  }
}

/**
 * Negative inside, and exact up to `reachMm`.
 * @type {(region: Region, lattice: Lattice, reachMm: number) => Float32Array}
 */
function signedDistance(region, lattice, reachMm) {
  const { x, y, columns, rows, cell } = lattice;
  const field = new Float32Array(columns * rows).fill(reachMm);
  for (const edge of region.flatMap(edgesOf)) {
    nearEdge(lattice, edge, reachMm, (n, mm) => {
      if (mm < field[n]) field[n] = mm;
    });
  }
  for (let j = 0; j < rows; j++) {
    const ends = crossings(region, 1, y + j * cell);
    for (let k = 0; k < ends.length; k += 2) {
      for (let i = Math.ceil((ends[k] - x) / cell); i < (ends[k + 1] - x) / cell; i++) field[j * columns + i] *= -1;
    }
  }
  return field;
}

/**
 * The zero level of a signed distance, by marching squares.
 * Side 2n of the lattice runs right from point n, and side 2n + 1 runs down.
 * @type {(field: Float32Array, lattice: Lattice) => Region}
 */
function zeroLevel(field, { x, y, columns, rows, cell }) {
  /** @type {Map<number, number>} */
  const nextSide = new Map();
  for (let n = 0; n < columns * (rows - 1) - 1; n++) {
    const a = field[n] < 0;
    const b = field[n + 1] < 0;
    const c = field[n + columns + 1] < 0;
    const d = field[n + columns] < 0;
    if (a === b && b === c && c === d) continue;
    const inside = [a, b, c, d];
    const sides = [2 * n, 2 * n + 3, 2 * (n + columns), 2 * n + 1];
    for (let k = 0; k < 4; k++) {
      if (inside[k] || !inside[(k + 1) % 4]) continue;
      let last = (k + 1) % 4;
      while (inside[(last + 1) % 4]) last = (last + 1) % 4;
      nextSide.set(sides[k], sides[last]);
    }
  }
  const region = [];
  for (let [side] of nextSide) {
    const contour = [];
    for (let next = nextSide.get(side); next !== undefined; side = next, next = nextSide.get(side)) {
      const [n, down] = [side >> 1, side & 1];
      const share = field[n] / (field[n] - field[n + (down ? columns : 1)]);
      const [i, j] = [(n % columns) + share * (1 - down), Math.floor(n / columns) + share * down];
      contour.push([x + cell * i, y + cell * j].map((mm) => Math.round(100 * mm) / 100));
      nextSide.delete(side);
    }
    if (contour.length > 4) region.push(contour);
  }
  return region;
}

/**
 * A round brush along a path. If it changes nothing, the region itself is returned.
 * @type {(region: Region, path: Point[], radiusMm: number, adds: boolean) => Region}
 */
export function brushed(region, path, radiusMm, adds) {
  const lattice = latticeAround([...region.flat(), ...path], radiusMm + 3 * CELL_MM, CELL_MM);
  const field = signedDistance(region, lattice, 2 * CELL_MM);
  let changed = false;
  for (const [k, point] of path.entries()) {
    nearEdge(lattice, [path[Math.max(k - 1, 0)], point], radiusMm + 2 * CELL_MM, (n, mm) => {
      const value = adds ? Math.min(field[n], mm - radiusMm) : Math.max(field[n], radiusMm - mm);
      changed ||= value < 0 !== field[n] < 0;
      field[n] = value;
    });
  }
  return changed ? zeroLevel(field, lattice) : region;
}

/**
 * Drags what is near `from` to `to`, in steps so short that no contour is folded over.
 * @type {(region: Region, from: Point, to: Point, radiusMm: number) => Region}
 */
export function pushed(region, from, to, radiusMm) {
  const reachMm = 2 * radiusMm;
  const steps = Math.ceil(Math.hypot(to[0] - from[0], to[1] - from[1]) / (reachMm / 8));
  const move = from.map((mm, axis) => (to[axis] - mm) / steps);
  for (let step = 0; step < steps; step++) {
    const [cx, cy] = from.map((mm, axis) => mm + step * move[axis]);
    /** @param {Point} point */
    const weight = ([x, y]) => Math.max(0, 1 - ((x - cx) ** 2 + (y - cy) ** 2) / reachMm ** 2) ** 2;
    /** @param {Point[]} edge */
    const subdivided = ([a, b]) => {
      const length = Math.hypot(b[0] - a[0], b[1] - a[1]);
      const parts = Math.hypot(a[0] - cx, a[1] - cy) < reachMm + length ? Math.ceil(length / 1.5) : 1;
      return Array.from({ length: parts }, (_, n) => a.map((mm, axis) => mm + ((b[axis] - mm) * n) / parts));
    };
    region = region.map((contour) =>
      edgesOf(contour)
        .flatMap(subdivided)
        .map((point) => point.map((mm, axis) => mm + move[axis] * weight(point))),
    );
  }
  return region;
}

/**
 * It stops at the ends of the image, so that no slice is lost.
 * @type {(structure: Structure, by: [dxMm: number, dyMm: number, slices: number], sliceCount: number) => Structure}
 */
export function moved(structure, [dx, dy, slices], sliceCount) {
  const by = clamp(slices, -Math.min(...structure.keys()), sliceCount - 1 - Math.max(...structure.keys()));
  return new Map([...structure].map(([slice, region]) => [slice + by, translated(region, [dx, dy])]));
}

/**
 * Shape-based interpolation (Raya and Udupa 1990): an empty slice between two drawn ones blends their signed
 * distances, about centres that are blended too.
 * @type {(structure: Structure, slicesMm: number[]) => Structure}
 */
export function interpolated(structure, slicesMm) {
  const drawn = [...structure].sort(([a], [b]) => a - b);
  for (const [n, [high, upper]] of drawn.slice(1).entries()) {
    const [low, lower] = drawn[n];
    if (high === low + 1) continue;
    const centres = [lower, upper].map((region) => bounds(region.flat()).map(([least, most]) => (least + most) / 2));
    const centred = [lower, upper].map((region, end) =>
      translated(
        region,
        centres[end].map((mm) => -mm),
      ),
    );
    const lattice = latticeAround(centred.flat(2), 3, 1);
    const [below, above] = centred.map((region) => signedDistance(region, lattice, 60));
    for (let slice = low + 1; slice < high; slice++) {
      const share = (slicesMm[slice] - slicesMm[low]) / (slicesMm[high] - slicesMm[low]);
      const field = below.map((mm, k) => mm + share * (above[k] - mm));
      const centre = centres[0].map((mm, axis) => mm + share * (centres[1][axis] - mm));
      structure = withRegion(structure, slice, translated(zeroLevel(field, lattice), centre));
    }
  }
  return structure;
}

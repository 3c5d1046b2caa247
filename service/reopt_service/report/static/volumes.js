// Images, doses and masks, and planes cut through them. Positions are DICOM LPS in mm.

/**
 * @typedef {{ origin: number[], spacing: number[], size: number[], offset: number }} Grid  by x, y, z
 * @typedef {Grid & { step: number, data: string }} PackedVolume  as report/volumes.py writes it
 * @typedef {Grid & { values: Float32Array }} Volume
 *
 * @typedef {object} Plane
 * @property {string} name
 * @property {number} right  the patient's axis that runs to the right of the screen
 * @property {number} down  the one that runs down, if `sign` is 1, or up
 * @property {number} sign
 * @property {number} normal
 * @property {string} letters  at the left, right, top and bottom
 */

/** @type {Plane[]} */
export const PLANES = [
  { name: "Axial", right: 0, down: 1, sign: 1, normal: 2, letters: "RLAP" },
  { name: "Sagittal", right: 1, down: 2, sign: -1, normal: 0, letters: "APSI" },
  { name: "Coronal", right: 0, down: 2, sign: -1, normal: 1, letters: "RLSI" },
];
export const [AXIAL] = PLANES;

/** @type {(value: number, low: number, high: number) => number} */
export const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

/** @type {(packed: PackedVolume) => Promise<Volume>} */
async function unpack({ data, step, ...grid }) {
  const text = atob(data);
  const deflated = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const values = new Float32Array(bytes.length / 2);
  for (let i = 0, sum = 0; i < values.length; i++) {
    const zigzag = bytes[i] | (bytes[values.length + i] << 8);
    sum += (zigzag >> 1) ^ -(zigzag & 1);
    values[i] = grid.offset + step * sum;
  }
  return { ...grid, values };
}

/** @type {(volumes: Record<string, PackedVolume>) => Promise<Record<string, Volume>>} */
export async function unpackAll(volumes) {
  const entries = Object.entries(volumes).map(async ([name, packed]) => [name, await unpack(packed)]);
  return Object.fromEntries(await Promise.all(entries));
}

/**
 * Trilinear values on the lattice that `rights` and `downs` span, with `rights` running fastest.
 * @type {(volume: Volume, plane: Plane, rights: number[], downs: number[], depth: number) => Float32Array}
 */
export function resample({ origin, spacing, size, offset, values }, plane, rights, downs, depth) {
  const strides = [1, size[0], size[0] * size[1]];
  /** @type {(axis: number, mm: number) => number[] | null} the two neighbours, and the weight of the second */
  const neighbours = (axis, mm) => {
    const place = (mm - origin[axis]) / spacing[axis];
    const last = size[axis] - 1;
    if (place < -0.5 || place > last + 0.5) return null;
    const inside = clamp(place, 0, last);
    const low = Math.floor(inside);
    return [low * strides[axis], Math.min(low + 1, last) * strides[axis], inside - low];
  };
  const samples = new Float32Array(rights.length * downs.length).fill(offset);
  const columns = rights.map((mm) => neighbours(plane.right, mm));
  const layer = neighbours(plane.normal, depth);
  if (!layer) return samples;
  const [k0, k1, c] = layer;
  for (const [j, mm] of downs.entries()) {
    const row = neighbours(plane.down, mm);
    if (!row) continue;
    const [j0, j1, b] = row;
    /** @param {number} i */
    const at = (i) =>
      (1 - c) * ((1 - b) * values[k0 + j0 + i] + b * values[k0 + j1 + i]) +
      c * ((1 - b) * values[k1 + j0 + i] + b * values[k1 + j1 + i]);
    for (let i = 0; i < columns.length; i++) {
      const column = columns[i];
      if (column) samples[j * columns.length + i] = (1 - column[2]) * at(column[0]) + column[2] * at(column[1]);
    }
  }
  return samples;
}

/**
 * Draws the line at one level, by marching squares.
 * @param {CanvasRenderingContext2D} context
 * @param {{ samples: Float32Array, columns: number, cell: number }} lattice  of samples `cell` pixels apart
 * @param {number} level
 * @param {{ colour: string, width: number, dotted?: boolean }} style
 */
export function drawIsoline(context, { samples, columns, cell }, level, { colour, width, dotted }) {
  context.beginPath();
  for (let j = 0; j + 1 < samples.length / columns; j++) {
    for (let i = 0; i + 1 < columns; i++) {
      const n = j * columns + i;
      const a = samples[n] - level;
      const b = samples[n + 1] - level;
      const c = samples[n + columns + 1] - level;
      const d = samples[n + columns] - level;
      if ((a > 0 === b > 0 && b > 0 === c > 0 && c > 0 === d > 0) || (dotted && (i + j) % 3 === 0)) continue;
      const sides = [
        [a, b, i + a / (a - b), j],
        [b, c, i + 1, j + b / (b - c)],
        [d, c, i + d / (d - c), j + 1],
        [a, d, i, j + a / (a - d)],
      ];
      for (const [k, [, , x, y]] of sides.filter(([p, q]) => p > 0 !== q > 0).entries()) {
        context[k % 2 ? "lineTo" : "moveTo"](x * cell + 0.5, y * cell + 0.5);
      }
    }
  }
  Object.assign(context, { strokeStyle: colour, lineWidth: width, lineCap: "round" }).stroke();
}

/**
 * White on a black outline, which shows on any tissue.
 * @type {(context: CanvasRenderingContext2D, text: string, x: number, y: number) => void}
 */
export function drawLabel(context, text, x, y) {
  Object.assign(context, { fillStyle: "#fff", strokeStyle: "#000", lineWidth: 3 });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}

/** @type {(plane: Plane, pointMm: number[]) => string} */
export const planePosition = ({ normal }, pointMm) => `${"xyz"[normal]} = ${pointMm[normal].toFixed(1)} mm`;

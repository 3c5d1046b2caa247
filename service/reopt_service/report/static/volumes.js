// Cutting planes through packed volumes. Positions are LPS in mm.
"use strict";

// In % of the prescription. Isodoses are thin and pale, where contours are thick and saturated.
const ISODOSES = new Map([[30, "#b9b0ff"], [50, "#9ffcf0"], [80, "#d8ff8a"], [95, "#ffff66"], [105, "#ffffff"]]);
// The patient's axis that runs right, the one that runs down (and its sign), the one through the plane, and
// the letters at the left, right, top and bottom.
const PLANES = [
  { name: "Axial", right: 0, down: 1, sign: 1, through: 2, letters: "RLAP" },
  { name: "Sagittal", right: 1, down: 2, sign: -1, through: 0, letters: "APSI" },
  { name: "Coronal", right: 0, down: 2, sign: -1, through: 1, letters: "RLSI" },
];

async function inflate(volume) {
  const text = atob(volume.data), packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer()), count = bytes.length / 2;
  const values = (volume.values = new Float32Array(count));
  for (let i = 0, sum = 0; i < count; i++) {
    const folded = bytes[i] | (bytes[count + i] << 8);
    sum += (folded >> 1) ^ -(folded & 1);
    values[i] = volume.offset + volume.step * sum;
  }
}

// Trilinear values at the lattice of points that three lists of positions span, with `right` running fastest.
function resample(volume, plane, rights, downs, depth) {
  const strides = [1, volume.size[0], volume.size[0] * volume.size[1]], { values } = volume;
  const locate = (axis) => (mm) => {
    const place = (mm - volume.origin[axis]) / volume.spacing[axis], last = volume.size[axis] - 1;
    if (place < -0.5 || place > last + 0.5) return null;
    const held = Math.max(0, Math.min(last, place)), low = Math.floor(held);
    return [low * strides[axis], Math.min(low + 1, last) * strides[axis], held - low];
  };
  const out = new Float32Array(rights.length * downs.length).fill(volume.offset);
  const across = rights.map(locate(plane.right)), through = locate(plane.through)(depth);
  if (!through) return out;
  const [k0, k1, c] = through;
  downs.map(locate(plane.down)).forEach((row, j) => {
    if (!row) return;
    const [j0, j1, b] = row, at = (i) => (1 - c) * ((1 - b) * values[k0 + j0 + i] + b * values[k0 + j1 + i])
      + c * ((1 - b) * values[k1 + j0 + i] + b * values[k1 + j1 + i]);
    for (let i = 0; i < across.length; i++) {
      const column = across[i];
      if (column) out[j * across.length + i] = (1 - column[2]) * at(column[0]) + column[2] * at(column[1]);
    }
  });
  return out;
}

// Marching squares over samples that are `cell` pixels apart.
function strokeLevel(context, samples, columns, cell, level, colour, width, dotted) {
  context.beginPath();
  for (let j = 0; j + 1 < samples.length / columns; j++) {
    for (let i = 0; i + 1 < columns; i++) {
      const n = j * columns + i, a = samples[n] - level, b = samples[n + 1] - level;
      const c = samples[n + columns + 1] - level, d = samples[n + columns] - level;
      if ((a > 0 === b > 0 && b > 0 === c > 0 && c > 0 === d > 0) || (dotted && (i + j) % 3 === 0)) continue;
      const crossings = [[a, b, i + a / (a - b), j], [b, c, i + 1, j + b / (b - c)],
        [d, c, i + d / (d - c), j + 1], [a, d, i, j + a / (a - d)]].filter(([p, q]) => p > 0 !== q > 0);
      crossings.forEach(([, , x, y], k) => context[k % 2 ? "lineTo" : "moveTo"](x * cell + 0.5, y * cell + 0.5));
    }
  }
  Object.assign(context, { strokeStyle: colour, lineWidth: width, lineCap: "round" });
  context.stroke();
}

// Running an exported program. OPERATIONS holds the innermost loop of each kind of step.

const { abs: fabs, cos, exp, expm1, floor, log, log1p, pow, round: rint, sin, sqrt } = Math;

// By its series of positive terms, which is exact to rounding error.
function erf(x) {
  if (!(fabs(x) < 6)) return Math.sign(x);
  let total = x;
  for (let k = 1, term = x; fabs(term) > 1e-17 * fabs(total); k++) {
    term *= (2 * x * x) / (2 * k + 1);
    total += term;
  }
  return (2 / sqrt(Math.PI)) * exp(-x * x) * total;
}

// Gives a function from a point to the program's results.
async function loadProgram({ content, constants, work, results }) {
  const packed = Uint8Array.from(atob(content), (character) => character.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const buffer = await new Response(stream).arrayBuffer();
  const code = new Int32Array(buffer, 8 * constants);
  const w = new Float64Array(constants + work);
  w.set(new Float64Array(buffer, 0, constants));

  function run(operation, depth, at, o, a, b, c) {
    const n = code[at], so = code[at + 1], sa = code[at + 2], sb = code[at + 3], sc = code[at + 4];
    if (depth === 1) return operation(w, n, o, a, b, c, so, sa, sb, sc);
    for (let i = 0; i < n; i++) run(operation, depth - 1, at + 5, o + i * so, a + i * sa, b + i * sb, c + i * sc);
  }

  return (point) => {
    w.set(point, constants);
    for (let at = 0; at < code.length; at += 6 + 5 * code[at + 1]) {
      run(OPERATIONS[code[at]], code[at + 1], at + 6, code[at + 2], code[at + 3], code[at + 4], code[at + 5]);
    }
    return w.slice(constants + point.length, constants + point.length + results);
  };
}

// The steady state of the paper's border policy on the (x1, alpha) plane, drawn as sliders move.
// The scheme is the library's: flows between neighbouring nodes, and none through the walls.
"use strict";

const Explorer = (() => {
  const range = (count) => Array.from({ length: count }, (_, index) => index);

  // An even number of columns puts the border midway between two, so a step can stay a step.
  const COLUMNS = 160;
  const ROWS = 61;
  const EAST = COLUMNS / 2;
  const BAND = ROWS + 2;
  const MOST_CORRELATION = 0.9;

  // Nodes crowd where the field bends most: at the border, and at the ends of alpha.
  const X1 = range(COLUMNS).map((c) => 50 + (50 * Math.sinh(6 * (c / (COLUMNS - 1) - 0.5))) / Math.sinh(3));
  const ALPHA = range(ROWS).map((row) => (1 - Math.cos((Math.PI * row) / (ROWS - 1))) / 2);
  const spans = (nodes) => nodes.map((at, i) => ((nodes[i + 1] ?? at) - (nodes[i - 1] ?? at)) / 2);
  const [WIDTHS, HEIGHTS] = [spans(X1), spans(ALPHA)];
  const source = (column, row) => (column >= EAST ? 0.1 * (1 + 0.3 * ALPHA[row]) : 0);

  // Solves A u = b in place, where band[i * BAND + d] holds A[i + d][i].
  function solveBanded(band, u) {
    const size = u.length;
    for (let i = 0; i < size; i++) {
      const reach = Math.min(BAND, size - i);
      for (let d = 1; d < reach; d++) {
        const factor = band[i * BAND + d] / band[i * BAND];
        if (factor === 0) continue;
        for (let e = d; e < reach; e++) band[(i + d) * BAND + e - d] -= factor * band[i * BAND + e];
        u[i + d] -= factor * u[i];
      }
    }
    for (let i = size - 1; i >= 0; i--) {
      for (let d = 1; d < Math.min(BAND, size - i); d++) u[i] -= band[i * BAND + d] * u[i + d];
      u[i] /= band[i * BAND];
    }
    return u;
  }

  function steadyState({ nu_s, nu_n, kappa, lam }) {
    const band = new Float64Array(COLUMNS * ROWS * BAND);
    const load = new Float64Array(COLUMNS * ROWS);
    const link = (node, offset, strength) => {
      band[node * BAND] += strength;
      band[(node + offset) * BAND] += strength;
      band[node * BAND + offset] -= strength;
    };
    for (let column = 0; column < COLUMNS; column++) {
      for (let row = 0; row < ROWS; row++) {
        const node = column * ROWS + row;
        const [wide, tall] = [WIDTHS[column], HEIGHTS[row]];
        const [hasEast, hasAbove] = [column < COLUMNS - 1, row < ROWS - 1];
        band[node * BAND] += kappa * wide * tall;
        load[node] = source(column, row) * wide * tall;
        if (hasEast) link(node, ROWS, (nu_s * tall) / (X1[column + 1] - X1[column]));
        if (hasAbove) link(node, 1, (nu_n * wide) / (ALPHA[row + 1] - ALPHA[row]));
        if (!hasEast || !hasAbove) continue;
        // The cell is split into triangles along the diagonal that the sign of lam favours.
        const tilt = Math.abs(lam) / 2;
        if (lam > 0) link(node, ROWS + 1, tilt);
        else link(node + 1, ROWS - 1, tilt);
        for (const [start, offset] of [[0, 1], [ROWS, 1], [0, ROWS], [1, ROWS]]) link(node + start, offset, -tilt / 2);
      }
    }
    return solveBanded(band, load);
  }

  // Returns tau[column][row], its mean over alpha, and what a naive comparison makes of it.
  function solve(theta) {
    const flat = steadyState(theta);
    const tau = range(COLUMNS).map((c) => Array.from(flat.subarray(c * ROWS, (c + 1) * ROWS)));
    const mean = (values) => values.reduce((sum, v, row) => sum + v * HEIGHTS[row], 0);
    const profile = tau.map(mean);
    const direct = mean(range(ROWS).map((row) => source(EAST, row))) / theta.kappa;
    const windows = [];
    let [width, treated, control] = [0, 0, 0];
    for (let step = 0; step < EAST; step++) {
      const cell = WIDTHS[EAST + step];
      width += cell;
      treated += profile[EAST + step] * cell;
      control += profile[EAST - 1 - step] * cell;
      windows.push({ width, bias: (treated - control) / width / direct - 1 });
    }
    return {
      x1: X1,
      alpha: ALPHA,
      tau,
      profile,
      windows,
      direct,
      treated: treated / width,
      control: control / width,
      bias: windows[EAST - 1].bias,
      border: theta.nu_s > 0 ? (profile[EAST - 1] + profile[EAST]) / 2 : profile[EAST],
      range: Math.sqrt(theta.nu_s / theta.kappa),
    };
  }

  // Drawing. Every panel is an SVG of the same size, so that it scales with the page.
  const [LEFT, RIGHT, TOP, BOTTOM] = [56, 346, 10, 190];
  const VIRIDIS = ["440154", "472d7b", "3b528b", "2c728e", "21918c", "28ae80", "5ec962", "addc30", "fde725"];
  const minus = (text) => String(text).replace("-", "−");
  const blend = (low, high, share) => low + share * (high - low);

  // Returns the last node before a point, and how far towards the next the point lies.
  function locate(nodes, at) {
    const index = nodes.findIndex((node) => node > at) - 1;
    return [index, (at - nodes[index]) / (nodes[index + 1] - nodes[index])];
  }

  function colour(level) {
    const place = Math.min(Math.max(level, 0), 0.9999) * (VIRIDIS.length - 1);
    const [low, high] = VIRIDIS.slice(Math.floor(place));
    const part = (hex, k) => parseInt(hex.slice(2 * k, 2 * k + 2), 16);
    return [0, 1, 2].map((k) => blend(part(low, k), part(high, k), place % 1));
  }

  function axes(xTicks, yTicks, xLabel, yLabel) {
    const scale = (ticks, from, to) => (v) => from + ((to - from) * (v - ticks[0])) / (ticks.at(-1) - ticks[0]);
    const [x, y] = [scale(xTicks, LEFT, RIGHT), scale(yTicks, BOTTOM, TOP)];
    const frame = [
      `<path class="axis" d="M${LEFT} ${TOP}V${BOTTOM}H${RIGHT}"/>`,
      ...xTicks.map((v) => `<text x="${x(v)}" y="${BOTTOM + 16}">${v}</text>`),
      ...yTicks.map((v) => `<text class="end" x="${LEFT - 6}" y="${y(v) + 4}">${minus(v)}</text>`),
      `<text x="${(LEFT + RIGHT) / 2}" y="${BOTTOM + 35}">${xLabel}</text>`,
      `<text transform="translate(12 ${(TOP + BOTTOM) / 2}) rotate(-90)">${yLabel}</text>`,
    ].join("");
    const line = (kind, xs, ys) =>
      `<polyline class="${kind}" points="${xs.map((v, i) => `${x(v)},${y(ys[i])}`).join(" ")}"/>`;
    return { frame, line };
  }

  function heatMap(tau, top) {
    const [width, height] = [200, 50];
    const canvas = Object.assign(document.createElement("canvas"), { width, height });
    const image = new ImageData(width, height);
    for (let x = 0; x < width; x++) {
      const [column, east] = locate(X1, (100 * (x + 0.5)) / width);
      const line = range(ROWS).map((row) => blend(tau[column][row], tau[column + 1][row], east));
      for (let y = 0; y < height; y++) {
        const [row, up] = locate(ALPHA, 1 - (y + 0.5) / height);
        image.data.set([...colour(blend(line[row], line[row + 1], up) / top), 255], 4 * (y * width + x));
      }
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
    const box = `x="${LEFT}" y="${TOP}" width="${RIGHT - LEFT}" height="${BOTTOM - TOP}"`;
    return `<image href="${canvas.toDataURL()}" ${box} preserveAspectRatio="none"/>`;
  }

  function draw(root, result) {
    const { x1, tau, profile, windows, direct } = result;
    const panel = (name, ...parts) => (root.querySelector(`[data-panel=${name}]`).innerHTML = parts.join(""));
    const miles = [0, 25, 50, 75, 100];
    const step = [0.05, 0.1, 0.15, 0.25, 0.5, 0.75].find((size) => 4 * size >= 1.14 * direct);
    const levels = range(5).map((k) => Number((k * step).toFixed(2)));
    const field = axes(miles, [0, 0.5, 1], "x₁ (miles)", "Market position α");
    panel("field", heatMap(tau, levels[4]), field.frame, field.line("border", [50, 50], [0, 1]));
    root.querySelector("[data-scale]").style.background = `linear-gradient(to right, #${VIRIDIS.join(", #")})`;
    root.querySelector("[data-top]").textContent = levels[4];

    const across = axes(miles, levels, "x₁ (miles)", "Effect τ (outcome units)");
    panel(
      "profile",
      across.frame,
      across.line("unspread", [0, 50, 50, 100], [0, 0, direct, direct]),
      across.line("edge", x1, tau.map((values) => values[0])),
      across.line("edge", x1, tau.map((values) => values[ROWS - 1])),
      across.line("main", x1, profile),
    );
    const naive = axes([0, 10, 20, 30, 40, 50], [-100, -75, -50, -25, 0], "Miles used on each side of the border", "Bias (% of direct effect)");
    panel(
      "bias",
      naive.frame,
      naive.line("unspread", [0, 50], [0, 0]),
      naive.line("main", windows.map((w) => w.width), windows.map((w) => 100 * w.bias)),
    );

    const text = { bias: `${Number((100 * result.bias).toFixed(1)) + 0}%`, range: `${result.range.toFixed(1)} miles` };
    for (const cell of root.querySelectorAll("[data-result]")) {
      const name = cell.dataset.result;
      cell.textContent = minus(text[name] ?? Math.abs(result[name]).toFixed(3));
    }
  }

  function start(root) {
    const sliders = Object.fromEntries([...root.querySelectorAll("input")].map((s) => [s.name, s]));
    const update = () => {
      // The slider's ends follow the bound on lam, and the browser keeps its value between them.
      const bound = 2 * Math.sqrt(sliders.nu_s.value * sliders.nu_n.value);
      const most = Math.floor(100 * MOST_CORRELATION * bound) / 100;
      Object.assign(sliders.lam, { min: -most, max: most, disabled: most === 0 });
      const theta = {};
      for (const [name, slider] of Object.entries(sliders)) {
        theta[name] = Number(slider.value);
        root.querySelector(`[data-value=${name}]`).textContent = minus(slider.value);
      }
      draw(root, solve(theta));
    };
    root.addEventListener("input", update);
    for (const button of root.querySelectorAll("button")) {
      button.addEventListener("click", () => {
        Object.assign(sliders.lam, { min: -10, max: 10 });
        for (const [name, slider] of Object.entries(sliders)) slider.value = button.dataset[name];
        update();
      });
    }
    update();
  }

  document.addEventListener("DOMContentLoaded", () => document.querySelectorAll(".explorer").forEach(start));
  return { solve };
})();

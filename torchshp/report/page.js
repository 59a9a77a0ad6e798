
"use strict";

function element(tag, text, className) {
  const made = document.createElement(tag);
  made.textContent = text;
  made.className = className ?? "";
  return made;
}

// Sorting

function makeSortable(table) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => {
    const button = element("button", heading.textContent);
    heading.replaceChildren(button);
    button.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const body = table.tBodies[0];
      body.append(...[...body.rows].sort((a, b) => sign * compare(a.cells[column], b.cells[column])));
    });
  });
}

function compare(a, b) {
  if (a.dataset.value === undefined) return a.textContent.localeCompare(b.textContent, "en", { numeric: true });
  return Number(a.dataset.value) - Number(b.dataset.value) || 0;
}

// Drawing. A band is a list of [mean, lower, upper].

function chart(paths) {
  const make = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const svg = make("svg");
  svg.setAttribute("viewBox", "0 0 100 100");
  svg.setAttribute("preserveAspectRatio", "none");
  svg.setAttribute("aria-hidden", "true");
  for (const [name, steps] of Object.entries(paths)) {
    const path = svg.appendChild(make("path"));
    path.setAttribute("class", name);
    path.setAttribute("d", steps);
  }
  return svg;
}

function extent(bands) {
  const values = bands.flat(2).filter(Number.isFinite);
  return [Math.min(...values), Math.max(...values)];
}

function drawBand(band, [least, greatest], isCategory, here) {
  const height = (value) => Math.min(100, Math.max(0, 96 - (92 * (value - least)) / (greatest - least || 1)));
  const [mean, lower, upper] = [0, 1, 2].map((k) =>
    band.map((values, i) => `${(100 * i) / Math.max(band.length - 1, 1)},${height(values[k])}`),
  );
  const dots = (places) => places.map((place) => `M${place}h0`).join("");
  const paths = isCategory
    ? { bars: lower.map((end, i) => `M${end}L${upper[i]}`).join(""), dots: dots(mean) }
    : { band: `M${[...lower, ...upper.reverse()].join("L")}Z`, line: `M${mean.join("L")}` };
  return chart(here === undefined ? paths : { ...paths, here: dots([mean[here]]) });
}

// With enough digits to tell the ends of the band apart
function formatted([mean, lower, upper]) {
  const needed = Math.ceil(Math.log10(Math.abs(mean) / (upper - lower))) + 2;
  const digits = Math.min(7, Math.max(4, needed || 0));
  return [mean, lower, upper].map((value) => {
    const rounded = Number(value.toPrecision(digits));
    const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e7);
    return isPlain ? String(rounded) : rounded.toExponential();
  });
}

// The sliders. The table has a row for each combination of stops, with the last slider running fastest.

const bytes = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0));

function valuesAt(data, row) {
  const [mean, below, above] = row;
  return [mean, mean + below, mean + above].map((value) => data.origin + data.unit * value);
}

function curveAt(data, row) {
  const count = data.loadings.length;
  return data.centre.map((centre, k) => {
    const mean = data.loadings.reduce((sum, loading, j) => sum + row[j] * loading[k], centre);
    const variance = data.loadings.reduce((sum, loading, j) => sum + row[count + j] * loading[k] ** 2, data.leftOut[k]);
    const half = data.halfWidth * Math.sqrt(variance);
    return [mean, mean - half, mean + half];
  });
}

function makeExplorer(figure) {
  const data = JSON.parse(figure.querySelector("script").textContent);
  const table = new Float32Array(bytes(data.table).buffer);
  const isFar = bytes(data.isFar);
  const sliders = [...figure.querySelectorAll(".slider")];
  const inputs = sliders.map((slider) => slider.querySelector("input"));
  const width = data.loadings ? 2 * data.loadings.length : 3;
  const position = (stops) => stops.reduce((total, stop, j) => total * data.labels[j].length + stop, 0);
  const rowAt = (stops) => table.subarray(width * position(stops), width * (position(stops) + 1));
  const along = (stops, j) => data.labels[j].map((_, stop) => stops.map((own, k) => (k === j ? stop : own)));
  let range; // of a field. It only ever grows, so that a curve is seen to move.

  function showValue(stops) {
    const bands = stops.map((_, j) => along(stops, j).map((other) => valuesAt(data, rowAt(other))));
    sliders.forEach((slider, j) => {
      slider.querySelector(".trace").replaceChildren(drawBand(bands[j], extent(bands), data.isCategory[j], stops[j]));
    });
    return valuesAt(data, rowAt(stops));
  }

  function showCurve(stops) {
    const band = curveAt(data, rowAt(stops));
    range ??= extent(stops.flatMap((_, j) => along(stops, j).map((other) => extent([curveAt(data, rowAt(other))]))));
    range = extent([band, range]);
    const [, least, greatest] = formatted([range[1], ...range]);
    const ends = element("p", "");
    ends.append(element("span", data.points[0]), element("span", data.points.at(-1)));
    const scale = element("p", `The vertical axis runs from ${least} to ${greatest}.`);
    figure.querySelector(".curve").replaceChildren(drawBand(band, range, false), ends, scale);
    return band.at(-1);
  }

  function update() {
    const stops = inputs.map((input) => input.valueAsNumber);
    sliders.forEach((slider, j) => {
      slider.querySelector("output").textContent = data.labels[j][stops[j]];
      inputs[j].setAttribute("aria-valuetext", data.labels[j][stops[j]]);
    });
    const [mean, lower, upper] = formatted(data.loadings ? showCurve(stops) : showValue(stops));
    const reading = figure.querySelector(".reading");
    reading.replaceChildren(
      data.loadings ? `At ${data.points.at(-1)} the prediction is ` : "The prediction is ",
      element("strong", mean, "mean"),
      ", with a 95% band from ",
      element("span", lower, "lower"),
      " to ",
      element("span", upper, "upper"),
      ".",
    );
    if ((isFar[position(stops) >> 3] >> (position(stops) & 7)) & 1) {
      reading.append(element("span", " No run is near this point, so this is an extrapolation.", "far"));
    }
  }

  figure.addEventListener("input", update);
  update();
  figure.hidden = false;
}

document.querySelectorAll(".sortable").forEach(makeSortable);
document.querySelectorAll(".explorer").forEach(makeExplorer);

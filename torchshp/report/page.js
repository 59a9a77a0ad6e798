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
  return chart(here === undefined ? paths : { ...paths, here: dots([`${100 * Math.min(1, Math.max(0, here[0]))},${height(here[1])}`]) });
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

// The sliders. Each input has a box, which holds its value, and a slider or a list that sets it.

const TRACE_POINTS = 17;
const SLIDER_STEPS = 1000;

function valueAt({ lower, upper, isLog, stops }, share) {
  if (stops) return stops[Math.round(share * (stops.length - 1))];
  const value = isLog ? lower * (upper / lower) ** share : lower + share * (upper - lower);
  const digits = 4 + Math.ceil(Math.log10(Math.max(1, Math.abs(value) / (upper - lower))));
  return Number(value.toPrecision(Math.min(15, digits || 15)));
}

function shareAt({ lower, upper, isLog, stops }, value) {
  if (stops) return stops.filter((stop) => stop < value).length / Math.max(1, stops.length - 1);
  return (isLog ? Math.log(value / lower) / Math.log(upper / lower) : (value - lower) / (upper - lower)) || 0;
}

function axis(labels, className) {
  const made = element("p", "", className);
  made.append(...labels.map((label) => element("span", label)));
  return made;
}

async function makeExplorer(figure) {
  const data = JSON.parse(figure.querySelector("script").textContent);
  const program = await loadProgram(data);
  const controls = [...figure.querySelectorAll(".slider")].map((node) => ({
    node,
    column: Number(node.dataset.column),
    scale: data.scales[node.dataset.column],
    box: node.querySelector(".value"),
    slider: node.querySelector("[type=range]"),
  }));
  let range; // of a field. It only ever grows, so that a curve is seen to move.
  let timer;
  if (data.points) figure.querySelectorAll(".trace").forEach((trace) => trace.remove());

  function predict(point) {
    const [isFar, ...values] = program(point);
    return [isFar, Array.from({ length: values.length / 3 }, (_, k) => values.slice(3 * k, 3 * k + 3))];
  }

  // Each input's curve through the point. They take longer than the reading, so they follow it one by one.
  function showTraces(point, here, bands = []) {
    if (bands.length < controls.length) {
      const { scale, column } = controls[bands.length];
      const even = Array.from({ length: TRACE_POINTS }, (_, k) => valueAt(scale, k / (TRACE_POINTS - 1)));
      const values = scale.stops?.length <= 2 * TRACE_POINTS ? scale.stops : even;
      const band = values.map((value) => predict(point.with(column, value))[1][0]);
      timer = setTimeout(showTraces, 0, point, here, [...bands, band]);
      return;
    }
    controls.forEach(({ node, scale, column, slider }, j) => {
      const mark = [shareAt(scale, point[column]), here[0]];
      node.querySelector(".trace").replaceChildren(drawBand(bands[j], extent([...bands, [here]]), !slider, mark));
    });
  }

  function showCurve(band) {
    range = extent([band, range ?? []]);
    const [middle, least, greatest] = formatted([(range[0] + range[1]) / 2, ...range]);
    const hasMiddle = data.points.length % 2 === 1 || data.points.length > 50; // to within a hundredth of the axis
    const ticks = (hasMiddle ? [0, 0.5, 1] : [0, 1]).map((share) => data.points[Math.round(share * (data.points.length - 1))]);
    const parts = [axis([greatest, middle, least], "up"), drawBand(band, range, false), axis(ticks, "across")];
    figure.querySelector(".curve").replaceChildren(...parts);
  }

  function update() {
    const point = [];
    for (const { column, box } of controls) point[column] = box.value === "" ? NaN : Number(box.value);
    const [isFar, band] = predict(point);
    const reading = figure.querySelector(".reading");
    clearTimeout(timer);
    if (!band.flat().every(Number.isFinite)) {
      reading.replaceChildren("Give each input a value that it can take.");
      return;
    }
    const [mean, lower, upper] = formatted(band.at(-1));
    reading.replaceChildren(
      data.points ? `At ${data.points.at(-1)} the prediction is ` : `${figure.dataset.subject} is `,
      element("strong", mean, "mean"),
      ", with a 95% band from ",
      element("span", lower, "lower"),
      " to ",
      element("span", upper, "upper"),
      ".",
    );
    if (isFar) reading.append(element("span", " No run is near this point, so this is an extrapolation.", "far"));
    if (data.points) showCurve(band);
    else timer = setTimeout(showTraces, 50, point, band[0]);
  }

  function place({ slider, scale, box }) {
    if (slider) slider.value = SLIDER_STEPS * shareAt(scale, Number(box.value));
    slider?.setAttribute("aria-valuetext", box.value);
  }

  for (const control of controls) {
    place(control);
    control.node.addEventListener("input", ({ target }) => {
      if (target === control.slider) control.box.value = valueAt(control.scale, target.value / SLIDER_STEPS);
      const texts = Object.fromEntries(controls.map(({ column, box }) => [column, box.value]));
      document.dispatchEvent(new CustomEvent("moved", { detail: { texts, target } }));
    });
  }
  // Every output follows, so that a design is entered once.
  document.addEventListener("moved", ({ detail: { texts, target } }) => {
    for (const control of controls) {
      if (target !== control.box) control.box.value = texts[control.column];
      if (target !== control.slider) place(control);
    }
    update();
  });
  update();
  figure.hidden = false;
}

document.querySelectorAll(".sortable").forEach(makeSortable);
document.querySelectorAll(".explorer").forEach(makeExplorer);
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((each) => (each.open = true)));

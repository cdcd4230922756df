"use strict";
// Names are users' text: they reach the page only through textContent and Option.

const DATA = JSON.parse(document.getElementById("report-data").textContent);
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "pan2d", "zoom2d", "autoScale2d"]] };
const MISSING = 65535;
const MOST_OPTIONS = 200;
const MOST_DIVIDERS = 12;

async function inflate(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

// The reverse of compression.py. Returns a function from a place in the index to that segment.
async function unpack(viewer) {
  const gaps = new Float64Array(await inflate(viewer.times));
  const codes = new Uint16Array(await inflate(viewer.codes));
  const columns = viewer.slots.length - 1;
  const dated = viewer.figure.layout.xaxis.type === "date";
  const starts = [[0, 0]];
  for (const [steps, seen, ahead] of viewer.index) {
    const [time, code] = starts.at(-1);
    starts.push([time + steps, code + seen + columns * ahead]);
  }
  const values = (first, count, base, power) =>
    Array.from(codes.subarray(first, first + count), (code) => (code === MISSING ? null : Number(`${base + code}e${power}`)));
  // As text, because Plotly would move a number into the reader's own time zone.
  const stamp = (time) => (dated ? new Date(time / 1000).toISOString().slice(0, -1) : time);

  return (place) => {
    const [steps, seen, ahead, base, power, aheadBase, aheadPower] = viewer.index[place];
    const [time, code] = starts[place];
    let now = 0;
    return {
      times: Array.from(gaps.subarray(time, time + steps), (gap) => stamp((now += gap))),
      actual: values(code, seen, base, power),
      forecast: Array.from({ length: columns }, (_, c) => values(code + seen + c * ahead, ahead, aheadBase, aheadPower)),
    };
  };
}

function figureOf(viewer, { times, actual, forecast }) {
  const { data, layout } = structuredClone(viewer.figure);
  const ahead = forecast[0].length;
  const origin = times.length - ahead;
  data.forEach((trace, place) => {
    const slot = viewer.slots[place];
    const y = slot === null ? actual : forecast[slot];
    Object.assign(trace, { y, x: slot === null ? times.slice(0, y.length) : times.slice(origin), visible: y.length > 0 });
    // A line does not show a value that has no neighbour.
    const sizes = y.map((_, i) => (y[i - 1] == null && y[i + 1] == null ? (y.length > 1 ? 4 : 8) : 0));
    if (sizes.some(Boolean)) {
      trace.mode = "lines+markers";
      Object.assign(trace.marker, { size: sizes, opacity: 1, line: { width: 0 } });
    }
  });
  layout.shapes = [];
  if (ahead / viewer.horizon <= MOST_DIVIDERS) {
    for (let step = origin; step < times.length; step += viewer.horizon) {
      const line = { color: "#98a2b3", width: 1, dash: "dot" };
      layout.shapes.push({ type: "line", x0: times[step - 1], x1: times[step - 1], yref: "paper", y0: 0, y1: 1, line });
    }
  }
  const first = origin - Math.max(7 * viewer.horizon, 96);
  if (first > 0) {
    const shown = [...actual.slice(first), ...forecast.flat()].filter((value) => value !== null);
    const [low, high] = [Math.min, Math.max].map((pick) => shown.reduce((a, b) => pick(a, b), shown[0]));
    if (ahead > 1) layout.xaxis.range = [times[first], times.at(-1)];
    if (ahead > 1 && high > low) layout.yaxis.range = [low - 0.06 * (high - low), high + 0.06 * (high - low)];
  }
  return { data, layout, config: { ...CONFIG, doubleClick: "autosize" } };
}

// Returns a function that shows a series by its number in the data, if this viewer holds it.
async function mount(name, viewer) {
  const root = document.getElementById(`viewer-${name}`);
  const [search, select, chart] = ["input", "select", ".chart"].map((query) => root.querySelector(query));
  const stripAt = await unpack(viewer);
  const all = viewer.names.map((_, place) => place);
  const folded = viewer.names.map((text) => text.toLowerCase());
  let matches = all;

  function list(place) {
    const at = matches.indexOf(place);
    const first = Math.max(0, Math.min(at - MOST_OPTIONS / 2, matches.length - MOST_OPTIONS));
    const options = matches.slice(first, first + MOST_OPTIONS).map((one) => new Option(viewer.names[one], one));
    select.replaceChildren(...options);
    select.value = place;
    const [previous, next] = root.querySelectorAll("button");
    [select.disabled, previous.disabled, next.disabled] = [at < 0, at <= 0, at === matches.length - 1];
    const [nth, count] = [at + 1, matches.length].map((number) => number.toLocaleString("en"));
    root.querySelector(".matches").textContent = at < 0 ? "No series here matches" : `${nth} of ${count}`;
  }

  function show(place) {
    if (select) list(place);
    if (place === undefined) return undefined;
    root.querySelector(".name").textContent = viewer.names[place];
    root.querySelector(".error").textContent = viewer.errors[place];
    return Plotly.react(chart, figureOf(viewer, stripAt(place)));
  }

  if (select) {
    search.addEventListener("input", () => {
      const wanted = search.value.trim().toLowerCase();
      matches = all.filter((place) => folded[place].includes(wanted));
      show(matches.find((place) => folded[place] === wanted) ?? matches[0]);
    });
    select.addEventListener("change", () => show(Number(select.value)));
    for (const button of root.querySelectorAll("button")) {
      const move = Number(button.dataset.move);
      button.addEventListener("click", () => show(matches[matches.indexOf(Number(select.value)) + move]));
    }
  }
  await show(0);
  return (series) => {
    if (!select || !viewer.series.includes(series)) return;
    [search.value, matches] = ["", all];
    show(viewer.series.indexOf(series));
  };
}

async function draw() {
  const choosers = await Promise.all(Object.entries(DATA.viewers).map(([name, viewer]) => mount(name, viewer)));
  for (const link of document.querySelectorAll("a[data-series]")) {
    link.addEventListener("click", () => choosers.forEach((choose) => choose(Number(link.dataset.series))));
  }
  for (const [name, figure] of Object.entries(DATA.figures)) {
    await Plotly.newPlot(`chart-${name}`, { ...figure, config: CONFIG });
  }
  document.body.dataset.drawn = "";
}

draw();

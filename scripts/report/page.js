// Turns the charts that charts.py describes into uPlot's options.
(() => {
  "use strict";
  const { edges, series, charts } = JSON.parse(document.getElementById("data").textContent);
  const HEIGHT_PX = 250, DAY_MINUTES = 1440;
  const TICK_MINUTES = [1, 5, 15, 30, 60, 120, 180, 240, 360, 720]
    .concat([1, 2, 7, 14, 28, 91, 364].map((days) => days * DAY_MINUTES));
  const AXIS = {
    stroke: "#59636e", font: "12px system-ui, sans-serif", labelFont: "12px system-ui, sans-serif",
    labelSize: 18, grid: { stroke: "#eceff2", width: 1 }, ticks: { stroke: "#d8dee4", width: 1, size: 5 },
  };
  const plots = new Map();

  function number(value) {
    if (value == null) return "-";
    if (Math.abs(value) < 1e-14) return "0";
    if (Math.abs(value) < 1e-3) return Number(value.toPrecision(3)).toExponential();
    return value.toLocaleString("en", { maximumSignificantDigits: 5 });
  }

  // An edge's local clock, read as if it were UTC, so that no zone is ever applied to it.
  const clocks = edges.map((edge) => new Date(`${edge.slice(0, 16)}Z`));
  const day = (slot) => clocks[slot].toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC" });
  const hour = (slot) => edges[slot].slice(11, 16);
  const offsets = [...new Set(edges.map((edge) => `UTC${edge.slice(16)}`))];

  function timeTicks(plot, _axis, from, to) {
    const slotMinutes = (Date.parse(edges[1]) - Date.parse(edges[0])) / 60000;
    const leastSlots = ((to - from) * 50) / (plot.width - 110);
    const slots = edges.map((_, slot) => slot).filter((slot) => slot >= from && slot <= to);
    const every = TICK_MINUTES.find((minutes) => minutes >= leastSlots * slotMinutes);
    const round = slots.filter((slot) => (clocks[slot] / 60000) % every === 0);
    // Slots need not start on the hour, and a clock change brings two round times close together.
    let last = -Infinity;
    return (round.length > 1 ? round : slots).filter((slot) => {
      if (slot - last < leastSlots * 0.75) return false;
      last = slot;
      return true;
    });
  }

  function timeAxis() {
    const labels = (_, slots) => slots.map((slot, n) =>
      n && day(slot) === day(slots[n - 1]) ? hour(slot) : `${hour(slot)}\n${day(slot)}`);
    return {
      values: edges.map((_, slot) => slot),
      legend: { label: "time", value: (_, slot) => edges[slot] ? `${day(slot)} ${hour(slot)}` : "-" },
      axis: { label: `local time (${offsets.join(", then ")})`, size: 42, splits: timeTicks, values: labels },
      margin: 0,
    };
  }

  function otherAxis({ label, values, names, hints }) {
    const xs = series[values];
    const name = (x) => (names ? names[xs.indexOf(x)] ?? "-" : number(x));
    const whole = [1, 10, 100, 1000, 10000].flatMap((ten) => [ten, 2 * ten, 5 * ten]);
    return {
      values: xs,
      legend: { label, value: (_plot, x, _series, at) => name(x) + (hints?.[at] ? ` (${hints[at]})` : "") },
      axis: {
        label, size: 28, values: (_, ticks) => ticks.map(name),
        ...(names ? { splits: () => xs } : { incrs: whole, space: 36 }),
      },
      margin: (xs.at(-1) - xs[0]) / Math.max(xs.length - 1, 6) / 2 || 1,
    };
  }

  function valueScale(kind) {
    if (kind === "log") return { distr: 3, range: (_, low, high) => uPlot.rangeLog(low * 0.99, high * 1.01, 10, true) };
    return {
      range(_, low, high) {
        if (low == null) return [0, 1];
        if (kind === "from zero") [low, high] = [Math.min(low, 0), Math.max(high, 0)];
        // The least room keeps a nearly flat line from looking like large swings.
        const room = Math.max(0.06 * (high - low), (kind === "tight" ? 0.003 : 0.03) * Math.abs(high)) || 1;
        return [low === 0 ? 0 : low - room, high + room];
      },
    };
  }

  function decades(_plot, _axis, low, high) {
    const [first, last] = [low, high].map((end) => Math.round(Math.log10(end)));
    const stride = Math.ceil((last - first) / 7) || 1, ticks = [];
    for (let power = first; power <= last; power++) {
      if (power % stride === 0) ticks.push(Number(`1e${power}`));
    }
    return ticks;
  }

  function valueAxis(scale, label, log) {
    const widest = (texts) => Math.max(2, ...(texts ?? []).map((text) => text.length));
    return {
      ...AXIS, scale, label, space: 28,
      values: (_, ticks) => ticks.map((tick) => (tick == null ? "" : number(tick))),
      size: (_, texts) => 14 + 7 * widest(texts),
      ...(log && { splits: decades, filter: (_, ticks) => ticks }),
      ...(scale === "right" && { side: 1, grid: { show: false } }),
    };
  }

  function valuesOf(chart, line, stored) {
    const values = series[stored].map((value) => (chart.scale === "log" && !(value > 0) ? null : value));
    if (chart.across) return values;
    return line.style === "line" ? [null, ...values] : [...values, values.at(-1)];
  }

  function lineOptions(chart, line, values) {
    const stepped = uPlot.paths.stepped({ align: 1 });
    const few = Boolean(chart.across) && values.length <= 30;
    const alone = values.filter((value) => value != null).length === 1;
    return {
      label: line.right ? `${line.label} (right axis)` : line.label,
      scale: line.right ? "right" : "left", stroke: line.colour,
      width: line.dashed || line.right ? 1.5 : 2, dash: line.dashed ? [6, 4] : undefined,
      value: (_plot, _stacked, _series, at) => number(values[at]),
      points: { show: line.style === "line" && (alone || (few && !line.dashed)), size: 5, fill: line.colour },
      ...{
        steps: { paths: stepped },
        area: { paths: stepped, fill: `${line.colour}33` },
        dots: { paths: () => null, points: { show: true, size: 6, fill: line.colour } },
        bars: { paths: uPlot.paths.bars({ size: [0.8, 60] }), fill: line.colour, width: 0 },
      }[line.style],
    };
  }

  function draw(figure) {
    const chart = charts[figure.dataset.chart];
    const x = chart.across ? otherAxis(chart.across) : timeAxis();
    const drawn = [], bands = [];
    let stack = x.values.map(() => 0);
    for (const line of chart.lines) {
      const values = valuesOf(chart, line, line.values), options = lineOptions(chart, line, values);
      if (line.style === "bars") {
        // Each bar reaches down to zero, so the tallest is drawn first.
        stack = stack.map((below, n) => below + values[n]);
        drawn.unshift([options, stack]);
      } else {
        drawn.push([options, values]);
      }
      for (const stored of line.spread ?? []) {
        const edge = { class: "u-hidden", scale: "left", stroke: "#0000", points: { show: false } };
        drawn.push([edge, valuesOf(chart, line, stored)]);
      }
      if (line.spread) bands.push({ series: [drawn.length, drawn.length - 1], fill: `${line.colour}2b` });
    }
    const whole = (from, to) => from <= x.values[0] && to >= x.values.at(-1);
    const plot = new uPlot({
      width: figure.clientWidth, height: HEIGHT_PX, bands,
      padding: [10, chart.right ? 0 : 22, 0, 0],
      legend: { markers: { dash: (plot, n) => (plot.series[n].dash ? "dotted" : "solid") } },
      cursor: { y: false, points: { show: false } },
      series: [x.legend, ...drawn.map(([options]) => options)],
      scales: {
        x: { time: false, range: (_, from, to) => (whole(from, to) ? [x.values[0] - x.margin, x.values.at(-1) + x.margin] : [from, to]) },
        left: valueScale(chart.scale),
        right: valueScale(chart.across ? "from zero" : "fitted"),
      },
      axes: [
        { ...AXIS, ...x.axis },
        valueAxis("left", chart.left, chart.scale === "log"),
        ...(chart.right ? [valueAxis("right", chart.right, false)] : []),
      ],
    }, [x.values, ...drawn.map(([, values]) => values)], figure);
    plot.root.querySelector("canvas").setAttribute("role", "img");
    plot.root.querySelector("canvas").setAttribute("aria-label", chart.title);
    plots.set(figure, plot);
  }

  function fit() {
    for (const [figure, plot] of plots) {
      if (plot.width !== figure.clientWidth) plot.setSize({ width: figure.clientWidth, height: HEIGHT_PX });
    }
  }

  function choose(picker) {
    const chosen = picker.querySelector(".chosen");
    for (const figure of chosen.querySelectorAll("figure")) {
      plots.get(figure).destroy();
      plots.delete(figure);
    }
    const template = picker.querySelectorAll("template")[picker.querySelector("select").selectedIndex];
    chosen.replaceChildren(template.content.cloneNode(true));
    chosen.querySelectorAll("figure").forEach(draw);
  }

  document.querySelectorAll("figure").forEach(draw);
  for (const picker of document.querySelectorAll(".picker")) {
    picker.querySelector("select").addEventListener("change", () => choose(picker));
    choose(picker);
  }
  // A scroll bar that the charts themselves bring about narrows the page too.
  fit();
  addEventListener("resize", fit);
  matchMedia("print").addEventListener("change", fit);
})();

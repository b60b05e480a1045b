// The pools year by year, stacked with the soil at the bottom and the trees on top.

const CHART = { width: 480, height: 250, left: 40, right: 18, top: 24, bottom: 24 };

function shape(tag, attributes, text = "") {
  const node = document.createElementNS(document.querySelector("#years svg").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

/** Draw the packed stocks of one stand or of the whole area; an empty text clears the chart. */
function showYears(stocks, packed) {
  const { years, pools, step } = stocks;
  const numbers = unpack(packed, pools.length);
  const series = pools.map((_, pool) => years.map((_, at) => numbers[at * pools.length + pool] * step));
  const figure = document.querySelector("#years");
  figure.hidden = !packed;
  if (!packed) return;
  const chart = figure.querySelector("svg");
  chart.setAttribute("viewBox", `0 0 ${CHART.width} ${CHART.height}`);
  chart.replaceChildren(...stackedChart(years, pools, series));
  const cell = (value) => make("td", {}, formatted(value, 1));
  figure.querySelector("tbody").replaceChildren(
    ...pools.map(({ label, colour }, pool) => {
      const name = make("th", {}, swatch(colour), label);
      return make("tr", {}, name, cell(series[pool][0]), cell(series[pool].at(-1)));
    }),
  );
}

function stackedChart(years, pools, series) {
  const sumFrom = (pool) => years.map((_, at) => series.slice(pool).reduce((sum, one) => sum + one[at], 0));
  const highest = Math.max(...sumFrom(0), 1);
  const gap = roundBelow(highest / 3);
  const top = Math.ceil(highest / gap) * gap;
  const across = CHART.width - CHART.left - CHART.right;
  const x = (at) => CHART.left + (across * at) / (years.length - 1);
  const y = (value) => CHART.top + (CHART.height - CHART.top - CHART.bottom) * (1 - value / top);
  const parts = [shape("text", { x: 0, y: 10 }, "Mg C/ha")];
  for (let value = 0; value < top + gap / 2; value += gap) {
    parts.push(shape("line", { x1: x(0), x2: x(0) + across, y1: y(value), y2: y(value) }));
    const place = { x: x(0) - 6, y: y(value) + 4, "text-anchor": "end" };
    parts.push(shape("text", place, formatted(value, gap < 1 ? 1 : 0)));
  }
  pools.forEach(({ colour }, pool) => {
    const upper = sumFrom(pool).map((value, at) => `${x(at)},${y(value)}`);
    const points = [`${x(0)},${y(0)}`, ...upper, `${x(0) + across},${y(0)}`].join(" ");
    parts.push(shape("polygon", { points, fill: colour }));
  });
  const every = Math.ceil((years.length - 1) / 6);
  years.forEach((year, at) => {
    const place = { x: x(at), y: CHART.height - 6, "text-anchor": "middle" };
    if (at % every === 0) parts.push(shape("text", place, year));
  });
  return parts;
}

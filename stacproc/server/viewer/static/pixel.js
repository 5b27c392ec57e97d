// One pixel: its value, its years with error bars, and its flags in words.

import { openCalibration } from "./calibration.js";
import { degrees, figure, html, list, number, periodName, signed, svg, table } from "./page.js";

// Pixels hold whole numbers, but the coarse cells of an aggregate do not.
function withError(value, error, format = number) {
  const decimals = Number.isInteger(value) && Number.isInteger(error ?? 0) ? 0 : 1;
  return [format(value, decimals), error == null ? "" : `± ${number(error, decimals)}`];
}

export function placeName([latitude, longitude]) {
  const east = L.Util.wrapNum(longitude, [-180, 180]);
  return `${degrees(latitude, "NS", 4)}, ${degrees(east, "EW", 4)}`;
}

export function describePixel({ years, changes }, { layer, period }, product) {
  if (!years.length && !changes.length) return html("p", { class: "quiet" }, "Nothing is mapped here.");
  const shown = [...years, ...changes].find((record) => record.period === period);
  const year = years.find((record) => record.period === period.slice(-4));
  const known = changes.filter(({ change }) => change != null);
  return [
    headline(shown, layer, period),
    years.length > 1 && inEachYear(years, period),
    years.some(({ agb }) => agb != null) && chart(years, period),
    known.length > 0 && table(known.map((record) => [
      periodName(record.period),
      withError(record.change, record.change_sd, signed).join(" "),
      record.loss_year ? `Cleared in ${record.loss_year}` : product.qualities[record.change_qf],
    ])),
    list([...new Set(known.flatMap(({ unlike }) => unlike))], { class: "alert" }),
    year && provenance(year, product.flags),
  ];
}

function headline(record, layer, period) {
  // An SD or a flag says little alone, so it is shown with the value that it belongs to.
  const name = layer.name.replace(/_(sd|qf)$/, "");
  if (record?.[name] == null) return html("p", { class: "quiet" }, `No data in ${periodName(period)}.`);
  if (name === "loss_year") {
    return record.loss_year ? figure(record.loss_year, "is the year of the latest clearing")
      : figure("Not cleared", `in ${periodName(period)}`);
  }
  const [value, error] = withError(record[name], record[`${name}_sd`], name === "change" ? signed : number);
  return figure(value, `${error} ${layer.unit || "Mg/ha"} in ${periodName(period)}`);
}

/** As text, since a finger cannot hover over the chart. */
const inEachYear = (years, period) =>
  html("dl", { class: "years", "aria-label": "Biomass in each year" }, years.map((year) =>
    html("div", { class: period.includes(year.period) && "shown" },
      html("dt", {}, year.period), html("dd", {}, year.agb == null ? "No data" : withError(year.agb, year.agb_sd).join(" ")))));

function provenance({ period, item, retrieval_flags, observations, l_weight, calibrated }, flags) {
  const facts = Object.entries(flags).filter(([bit]) => retrieval_flags & bit).map(([, words]) => words);
  if (observations) facts.push(`${observations} ${observations === 1 ? "image" : "images"}`);
  if (l_weight > 0 && l_weight < 100) facts.push(`L-band has ${l_weight} % of the weight`);
  return [
    facts.length > 0 && html("div", {}, html("h3", {}, `How ${period} was mapped`), list(facts, { class: "quiet" })),
    calibrated && html("button", { type: "button", onclick: () => openCalibration(item) }, "Check this tile's calibration"),
  ];
}

/** Biomass against year, with bars of one standard deviation. */
function chart(years, period) {
  const [width, height, left, top, bottom] = [328, 132, 30, 18, 20];
  const points = years.filter(({ agb }) => agb != null);
  const ceiling = roundUp(Math.max(10, ...points.map(({ agb, agb_sd }) => agb + (agb_sd ?? 0))));
  const [first, last] = [years[0], years.at(-1)].map((year) => Number(year.period));
  const x = (year) => left + 30 + (width - left - 60) * (last > first ? (year - first) / (last - first) : 0.5);
  const y = (agb) => top + (height - top - bottom) * (1 - Math.max(agb, 0) / ceiling);
  const roomy = points.every((p, i) => i === 0 || x(p.period) - x(points[i - 1].period) > 28);
  const words = points.map((p) => `${p.period}: ${withError(p.agb, p.agb_sd).join(" ")} Mg/ha`);

  const rules = [0, ceiling / 2, ceiling].map((agb) => [
    svg("line", { class: "rule", x1: left, x2: width, y1: y(agb), y2: y(agb) }),
    svg("text", { x: left - 5, y: y(agb) + 4, "text-anchor": "end" }, number(agb)),
  ]);
  const marks = points.map(({ period: year, agb, agb_sd }, i) => {
    const [at, low, high, shown] = [x(year), y(agb - agb_sd), y(agb + agb_sd), period.includes(year)];
    const isEnd = i === 0 || i === points.length - 1;
    const clear = period.split("-").every((other) => Math.abs(x(other) - at) > 28);
    return svg("g", { class: shown ? "year shown" : "year" },
      svg("title", {}, words[i]),
      agb_sd != null && svg("path", { d: `M${at - 4} ${low}h8m-4 0V${high}m-4 0h8` }),
      svg("circle", { cx: at, cy: y(agb), r: 4 }),
      (roomy || shown || (isEnd && clear)) && svg("text", { x: at, y: height - 4, "text-anchor": "middle" }, year));
  });
  return svg("svg", { class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": words.join("; ") },
    svg("text", { x: width, y: 10, "text-anchor": "end" }, points.some((p) => p.agb_sd != null) ? "Mg/ha ± 1 SD" : "Mg/ha"),
    rules,
    svg("polyline", { class: "trend", points: points.map((p) => `${x(p.period)},${y(p.agb)}`).join(" ") }),
    marks);
}

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return Math.ceil(value / unit) * unit;
}

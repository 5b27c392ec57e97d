// The layer and year switches, and the legend.

import { byId, html, list, number, periodName, show, signed } from "./page.js";
import { nearestPeriod, opacityOf } from "./view.js";

const STRETCHES = [10, 20, 40, 60, 80, 100, 160, 200, 240, 300, 400, 500, 600, 800, 1000];

export function connectControls(product, view, update) {
  const stretch = byId("stretch").querySelector("input");
  stretch.max = STRETCHES.length - 1;
  stretch.oninput = () => showLegend({ ...view, max: STRETCHES[stretch.value] });
  stretch.onchange = () => update({ max: STRETCHES[stretch.value] });
  byId("layers").onchange = ({ target }) => {
    const layer = product.layers.find(({ name }) => name === target.value);
    update({ layer, period: nearestPeriod(layer, view.period), max: null });
  };
  byId("periods").onchange = ({ target }) => update({ period: target.value });
  byId("opacity").oninput = ({ target }) => update({ opacity: Number(target.value) });
  byId("compare").onchange = ({ target }) => update({ compare: target.value || null });
  byId("warnings").open = !matchMedia("(max-width: 44rem)").matches; // a phone shows their count
  byId("basemap").onchange = ({ target }) => update({ basemap: target.checked });
}

export function showControls(product, view) {
  const { layer, period } = view;
  showChoices("layers", product.layers.map(({ name, label }) => [name, label]), layer.name);
  showChoices("periods", layer.periods.map((value) => [value, periodName(value)]), period);
  showLegend(view);
  const periods = [period, view.compare, [period, view.compare].sort().join("-")];
  showWarnings([...new Set(periods.flatMap((one) => product.warnings[one] ?? []))]);
  const others = layer.periods.filter((other) => other !== period);
  show(byId("compare"), html("option", { value: "" }, "Nothing"),
    others.map((value) => html("option", { value }, periodName(value)))).value = view.compare ?? "";
  byId("comparing").hidden = others.length === 0;
  byId("opacity").value = opacityOf(view);
  byId("basemap").checked = view.basemap;
  byId("tilejson").href = `tiles/${layer.name}/${period}/tilejson.json${tileQuery(view)}`;
}

export const tileQuery = ({ layer, max }) => (max && !layer.classes ? `?max=${max}` : "");

function showChoices(id, choices, chosen) {
  const inputs = () => [...byId(id).querySelectorAll("input")];
  // Rebuilt only when they differ, because rebuilding would drop the keyboard's focus.
  if (inputs().map(({ value }) => value).join() !== choices.map(([value]) => value).join()) {
    show(byId(id), choices.map(([value, label]) =>
      html("label", {}, html("input", { type: "radio", name: id, value }), label)));
  }
  for (const input of inputs()) input.checked = input.value === chosen;
}

function showWarnings(warnings) {
  const title = `${warnings.length} ${warnings.length === 1 ? "warning" : "warnings"}`;
  show(byId("warnings"), html("summary", {}, title), list(warnings, { class: "alert" }));
  byId("warnings").hidden = warnings.length === 0;
}

function showLegend({ layer, period, max }) {
  const top = max ?? layer.range[1];
  const unit = layer.unit && html("span", { class: "quiet" }, ` ${layer.unit}`);
  show(byId("legend"), html("h2", {}, layer.title, unit), layer.classes ? classes(layer.classes_in[period]) : ramp(layer, top));

  const stretch = byId("stretch").querySelector("input");
  byId("stretch").hidden = Boolean(layer.classes);
  stretch.value = STRETCHES.findLastIndex((step) => step <= top);
  stretch.setAttribute("aria-valuetext", `up to ${top} ${layer.unit}`);
}

const classes = (codes) =>
  html("ul", {}, codes.map(({ title, colour }) =>
    html("li", {}, html("span", { class: "swatch", style: { background: colour } }), title)));

function ramp({ range, colours }, top) {
  const bottom = (range[0] / range[1]) * top;
  const format = bottom < 0 ? signed : number;
  const ticks = [0, 1, 2, 3, 4].map((quarter) => bottom + ((top - bottom) * quarter) / 4);
  const labels = ticks.map((tick) => format(tick, Number.isInteger(tick) ? 0 : 1));
  labels[4] = `≥ ${labels[4]}`;
  if (bottom < 0) labels[0] = `≤ ${labels[0]}`;
  return [
    html("div", { class: "ramp", style: { background: `linear-gradient(to right, ${colours})` } }),
    html("div", { class: "ticks" }, labels.map((label) => html("span", {}, label))),
  ];
}

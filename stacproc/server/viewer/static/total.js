// The totals of areas, with their intervals.

import { figure, html, list, number, periodName, save, signed, table } from "./page.js";

const VERDICTS = {
  no_biomass: "No biomass", loss: "Loss", potential_loss: "Likely loss",
  improbable: "No clear change", potential_gain: "Likely gain", gain: "Gain",
};
const WHOLE_PERCENT = 99.5; // which would be shown as 100
const FASTEST_GROWTH = 10; // Mg/ha a year, as in the flag of change

/** The last row is that of all the areas together, or of the only one. `goTo` takes a row's index. */
export function describeTotals({ rows, csv }, period, goTo) {
  const [name, format] = period.includes("-") ? ["total_change", signed] : ["total_agb", number];
  const each = rows.slice(0, -1).map((row, index) => [
    html("button", { type: "button", onclick: () => goTo(index) }, row.name),
    number(row.area_ha),
    row[`${name}_mg`] == null ? "Not mapped" : [inWords(mass(row, name, format)), inPart(row, "div")],
  ]);
  const onclick = () => save(`totals_${period}.csv`, new Blob([csv], { type: "text/csv" }));
  const [headline, figures, ...notes] = describeTotal(rows.at(-1), period);
  return [
    headline,
    figures,
    each.length > 0 && html("div", { class: "areas" }, table(each, ["Area", "ha", "Biomass"])),
    notes,
    html("button", { type: "button", onclick }, "Download the totals"),
  ];
}

function describeTotal(row, period) {
  const isChange = period.includes("-");
  const [total, mean, co2e] = isChange
    ? ["total_change", "mean_change", "co2e_change"]
    : ["total_agb", "mean_agb", "co2e"];
  const area = ["Area", `${number(row.area_ha, row.area_ha < 100 ? 1 : 0)} ha`];
  const notes = list(row.notes, { class: "alert" });
  if (row[`${total}_mg`] == null) return [table([area]), notes];

  const format = isChange ? signed : number;
  const headline = mass(row, total, format);
  const gross = (kind, label) => row[`gross_${kind}_mg`] != null && [
    label, `${inWords(mass(row, `gross_${kind}`, number))} on ${number(row[`${kind}_area_ha`])} ha`];
  const made = [row[`${total}_systematic_mg`] > 0 && "Intervals hold the error of the map's level too.",
    row.method && `Method ${row.method}, retrieval version ${row.retrieval_version}.`,
    row.level && `Level: ${row.level}`];
  return [
    [figure(headline.value, `${headline.unit} of biomass in ${periodName(period)}`), inPart(row, "p")],
    table([
      [`${100 * row.confidence} % interval`, headline.range ? `${headline.range} ${headline.unit}` : "unknown"],
      isChange && row.change_class && ["Verdict", verdict(row)],
      ["Mean", `${format(row[mean], 1)} Mg/ha`],
      ["CO₂e", inWords(mass(row, co2e, format))],
      gross("loss", "Lost"),
      gross("gain", "Gained"),
      area,
      ["Mapped", `${number(100 * summedShare(row), 1)} %`],
    ].filter(Boolean)),
    notes,
    html("p", { class: "note" }, made.filter(Boolean).join(" ")),
  ];
}

/** Change is summed only where both years are mapped. */
const summedShare = (row) => (row.earlier_year ? row.change_area_ha : row.mapped_area_ha) / row.area_ha;

/** A mark for a total that covers only a part of its polygon. */
function inPart(row, tag) {
  const percent = 100 * summedShare(row);
  return percent < WHOLE_PERCENT && html(tag, { class: "alert" }, `Only ${percent < 1 ? "under 1" : number(percent)} % is mapped`);
}

const verdict = (row) =>
  row.change_class === "improbable" && row.mean_change_per_year > FASTEST_GROWTH
    ? "Too fast for growth" : VERDICTS[row.change_class];

const inWords = ({ value, range, unit }) => `${value}${range ? ` (${range})` : ""} ${unit}`;

/** A field in Mg and its interval, in one unit and to the second digit of the interval's half. */
function mass(row, name, format) {
  const [tonnes, low, high] = ["", "_low", "_high"].map((kind) => row[`${name}${kind}_mg`]);
  const size = Math.max(...[tonnes, low ?? 0, high ?? 0].map(Math.abs));
  const [scale, unit] = [[1e9, "Gt"], [1e6, "Mt"], [1e3, "kt"]].find(([from]) => size >= from) ?? [1, "t"];
  const finest = ((high - low) / 2 || size / 10 || scale * 10) / scale;
  const decimals = Math.min(Math.max(1 - Math.floor(Math.log10(finest)), 0), 4);
  const shown = (amount) => format(amount / scale, decimals);
  return { value: shown(tonnes), range: high > low && `${shown(low)} to ${shown(high)}`, unit };
}

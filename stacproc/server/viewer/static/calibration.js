// The dialog that shows whether a tile's calibration can be trusted.

import { ask, byId, heading, html, list, number, show, table } from "./page.js";

const COLUMNS = ["Image", "Date", "Band", "Calibration", "Contrast (dB)", "Noise (dB)"];

export async function openCalibration(item) {
  const dialog = byId("calibration");
  const title = heading(`Calibration of ${item.replace("_", " in ")}`, () => dialog.close());
  const path = `viewer/calibration/${encodeURIComponent(item)}`;
  const content = await ask(path).then(
    (report) => describe(report, `${path}/plot.png`, item),
    (error) => html("p", { class: "alert" }, error.message));
  show(dialog, title, content).showModal();
}

function describe({ images, forest, level, left_out, warnings }, plotUrl, item) {
  const plot = html("img", { src: plotUrl, alt: "Plot of backscatter against tree cover" });
  const download = html("a", { href: plotUrl, download: `${item}_calibration.png` }, "Save the plot");

  // Pressing an image shows its incidence angles alone; pressing it again shows all images.
  const toggle = (image) => html("button", {
    type: "button",
    "aria-pressed": "false",
    onclick({ target }) {
      const pressed = target.ariaPressed !== "true";
      for (const button of target.closest("table").querySelectorAll("button")) {
        button.ariaPressed = String(pressed && button.textContent === image);
      }
      plot.src = download.href = pressed ? `${plotUrl}?${new URLSearchParams({ image })}` : plotUrl;
      plot.scrollIntoView({ block: "nearest" });
    },
  }, image);

  const rows = images.map((image) => [
    toggle(image.id), image.date, image.channel, image.calibration,
    number(image.contrast_db, 1), number(image.noise_db, 1),
  ]);
  return [
    list(warnings, { class: "alert" }),
    html("div", { class: "wide" }, plot),
    html("p", { class: "quiet" },
      "In a sound tile the points rise with tree cover and follow their curves. ",
      "Flat or scattered points mean that the radar says little about biomass here. ", download),
    level && [html("h3", {}, "Level"), html("p", {}, level)],
    Object.keys(forest).length > 0 && html("h3", {}, "Forest parameters"),
    list(Object.entries(forest).map((parts) => parts.join(": "))),
    html("h3", {}, `Left out: ${left_out.length || "none"}`),
    list(left_out.map(({ id, reason }) => `${id}: ${reason}`)),
    html("h3", {}, `Used: ${images.length}`),
    images.length > 0 && html("p", { class: "quiet" }, "Choose an image to plot its incidence angles."),
    html("div", { class: "wide" }, table(rows, COLUMNS)),
  ];
}

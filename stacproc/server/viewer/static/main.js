// Holds the view, and redraws the parts of the page that a change to it touches.

import { connectControls, showControls } from "./controls.js";
import { showDownloads } from "./downloads.js";
import { Drawing } from "./drawing.js";
import { nameOf, onFile, readArea } from "./files.js";
import { BiomassMap } from "./map.js";
import { ask, byId, heading, html, say, show } from "./page.js";
import { describePixel, placeName } from "./pixel.js";
import { readPixel } from "./site.js";
import { describeTotals } from "./total.js";
import { readView, writeView } from "./view.js";

const product = await ask("viewer/product.json").catch((error) => {
  say(error.message);
  throw error;
});
const view = readView(product);
const map = new BiomassMap(product);
const drawing = new Drawing(map.leaflet, (area) => select({ area }));
let latestQuestion = 0;

function update(changes) {
  Object.assign(view, changes);
  if (view.compare === view.period || !view.layer.periods.includes(view.compare)) view.compare = null;
  writeView(view);
  showControls(product, view);
  showDownloads(product, view, () => map.leaflet.getBounds());
  map.showLayer(view);
  return ["layer", "period", "pixel", "area"].some((key) => key in changes) && showSelection();
}

async function select(selection) {
  await update({ pixel: null, area: null, ...selection });
  byId("result").scrollIntoView({ block: "nearest" });
  if (view.pixel) map.reveal(view.pixel);
}

function showSelection() {
  const { pixel, area, period } = view;
  map.selection.clearLayers();
  if (area) {
    if (area.geometry) map.markArea(area.geometry);
    const totals = ask(`viewer/totals/${period}`, { geometry: area.geometry, files: area.files });
    return showResult(area.name, totals.then((answer) => {
      if (area.files && view.area === area) markFile(area, answer.outlines);
      return describeTotals(answer, period);
    }));
  }
  if (pixel) {
    map.markPixel(pixel);
    const history = product.site ? readPixel(product, pixel) : ask(`viewer/pixel?lat=${pixel[0]}&lon=${pixel[1]}`);
    return showResult(placeName(pixel), history.then((answer) => describePixel(answer, view, product)));
  }
  return showResult(null, Promise.resolve(null));
}

/** Outline a file's polygons, and go to them the first time. */
function markFile(area, geometries) {
  map.selection.clearLayers();
  const bounds = map.markArea({ type: "GeometryCollection", geometries });
  if (!area.framed) map.frame(bounds);
  area.framed = true;
}

/** Show what `pending` gives, unless a later question has been asked by then. */
async function showResult(title, pending) {
  const result = byId("result");
  const question = (latestQuestion += 1);
  const top = title && heading(title, () => {
    select({});
    byId("map").focus();
  });
  if (title && !result.hasChildNodes()) show(result, top, html("p", { class: "quiet" }, "Reading…"));
  result.ariaBusy = "true";
  const content = await pending.catch((error) => html("p", { class: "alert" }, error.message));
  if (question === latestQuestion) show(result, top, content).ariaBusy = "false";
}

async function openFiles(files) {
  try {
    await select({ area: await readArea(files) });
  } catch (error) {
    await select({});
    await showResult(nameOf(files), Promise.reject(error));
  }
}

function follow(wanted) {
  map.look(wanted.camera);
  update({ ...wanted, camera: map.camera, area: product.site ? null : wanted.area });
}

document.title = `${product.title ?? product.name} · Forest biomass`;
document.body.dataset.kind = product.site ? "static" : "served";
byId("title").textContent = product.title ?? "Forest biomass";
byId("product").textContent = `${product.title ? "Forest biomass" : product.name} · ${product.summary}`;
connectControls(product, view, update);
if (!product.site) onFile(openFiles);
map.onPick((point) => (drawing.corners ? drawing.add(point) : select({ pixel: point })));
map.leaflet.on("moveend", () => {
  writeView(Object.assign(view, { camera: map.camera }));
  showDownloads(product, view, () => map.leaflet.getBounds());
});
addEventListener("hashchange", () => follow(readView(product)));
addEventListener("keydown", () => document.body.classList.add("keyboard"));
addEventListener("pointerdown", () => document.body.classList.remove("keyboard"));
follow({ ...view });

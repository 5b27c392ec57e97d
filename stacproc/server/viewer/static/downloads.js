// Downloading the layer on show, with its QGIS style.

import { byId, forgetFault, html, inEdition, request, save, say, show } from "./page.js";

const MOST_LISTED = 12;

/** `bounds` is a function that gives the part of the map in sight. */
export function showDownloads(product, view, bounds) {
  const element = byId("downloads");
  if (product.site) show(element, siteFiles(product, view, bounds));
  else if (!element.hasChildNodes()) {
    const onclick = ({ target }) => download(target, view, bounds());
    show(element, html("button", { type: "button", onclick }, "Download the map in sight"));
  }
}

async function download(button, { layer, period }, bounds) {
  const [west, south, east, north] = bounds.toBBoxString().split(",");
  const box = new URLSearchParams({ west, south, east, north });
  button.disabled = true;
  forgetFault();
  try {
    const response = await request(`viewer/download/${layer.name}/${period}?${box}`);
    save(`${layer.name}_${period}.zip`, await response.blob());
  } catch (error) {
    say(error.message, true);
  }
  button.disabled = false;
}

function siteFiles({ site, per_degree: n }, { layer, period }, bounds) {
  const { lng } = bounds().getCenter();
  const inSight = ([left, top, width, height]) => {
    const middle = L.Util.wrapNum((left + width / 2) / n - 180, [lng - 180, lng + 180]);
    return bounds().intersects([[90 - (top + height) / n, middle - width / 2 / n], [90 - top / n, middle + width / 2 / n]]);
  };
  const items = site.items.filter((item) => item.period === period && item.files[layer.name] && inSight(item.grid));
  if (items.length > MOST_LISTED) return html("p", { class: "note" }, "Zoom in for files to download.");
  return items.map(({ item, files, band }) => {
    const name = `${item}_${layer.name}`;
    return html("p", { class: "note" }, `Download ${item.replaceAll("_", " ")}: `,
      html("a", { href: inEdition(files[layer.name], site), download: `${name}.tif` }, "GeoTIFF"),
      band > 1 ? ` (band ${band})` : [" · ",
        html("a", { href: inEdition(`viewer/styles/${layer.name}_${period}.qml`, site), download: `${name}.qml` }, "QGIS style")]);
  });
}

// Labelled meridians and parallels, which tell where one is without a basemap. Close in they lie
// at whole degrees: the edges of the product's tiles.

import { degrees, html } from "./page.js";

export function addGraticule(leaflet, style) {
  const group = L.layerGroup().addTo(leaflet);
  const line = (...ends) => group.addLayer(L.polyline(ends, { ...style, className: "graticule" }));
  const label = (point, text, iconAnchor) => {
    const icon = L.divIcon({ html: html("span", { "aria-hidden": "true" }, text), className: "degrees", iconAnchor });
    group.addLayer(L.marker(point, { icon, pane: style.pane, interactive: false, keyboard: false }));
  };

  leaflet.on("moveend", () => {
    const { lat: south, lng: west } = leaflet.getBounds().getSouthWest();
    const { lat: north, lng: east } = leaflet.getBounds().getNorthEast();
    const degreesPerPixel = (east - west) / leaflet.getSize().x;
    const step = [1, 2, 5, 10, 30].find((size) => size / degreesPerPixel > 90) ?? 60;
    group.clearLayers();
    for (const longitude of multiples(step, west, east)) {
      line([-85, longitude], [85, longitude]);
      label([south, longitude], degrees(L.Util.wrapNum(longitude, [-180, 180]), "EW"), [-4, 44]);
    }
    for (const latitude of multiples(step, Math.max(south, -85), Math.min(north, 85))) {
      line([latitude, west - 90], [latitude, east + 90]);
      label([latitude, west], degrees(latitude, "NS"), [-6, 0]);
    }
  });
}

function* multiples(step, low, high) {
  for (let value = Math.ceil(low / step) * step; value <= high; value += step) yield value;
}

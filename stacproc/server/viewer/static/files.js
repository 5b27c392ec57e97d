// Files of polygons, dropped or picked. The server reads them as it does --aoi.

import { byId } from "./page.js";

const LARGEST_FILE_MB = 20;

/** Call `chosen` with the files that are dropped on the page or picked with the button. */
export function onFile(chosen) {
  const highlight = (on) => document.body.classList.toggle("dropping", on);
  byId("open").onclick = () => byId("file").click();
  byId("file").onchange = ({ target }) => {
    if (target.files[0]) chosen([...target.files]);
    target.value = "";
  };
  document.addEventListener("dragleave", () => highlight(false));
  document.addEventListener("dragover", (event) => {
    event.preventDefault();
    highlight(true);
  });
  document.addEventListener("drop", (event) => {
    event.preventDefault();
    highlight(false);
    if (event.dataTransfer.files[0]) chosen([...event.dataTransfer.files]);
  });
}

/** A file, or the files of a Shapefile, as an area to ask about. */
export async function readArea(files) {
  if (files.reduce((sum, { size }) => sum + size, 0) > LARGEST_FILE_MB * 1e6) {
    throw new Error(`That is over ${LARGEST_FILE_MB} MB. Use stacproc stats --aoi.`);
  }
  const encoded = files.map(async (file) => ({ name: file.name, content: await base64(file) }));
  return { name: nameOf(files), files: await Promise.all(encoded) };
}

export const nameOf = (files) => (files.find(({ name }) => /\.shp$/i.test(name)) ?? files[0]).name;

const base64 = (file) => new Promise((resolve, reject) => {
  const reader = new FileReader();
  reader.onload = () => resolve(reader.result.split("base64,")[1] ?? "");
  reader.onerror = () => reject(new Error("That could not be read. If it is a folder, zip it."));
  reader.readAsDataURL(file);
});

// Browsers run no module from a file that was opened by double-click, so this plain script says so.

if (location.protocol === "file:") document.documentElement.classList.add("from-file");

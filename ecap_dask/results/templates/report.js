"use strict";
// The page reads well without this script, which adds sorting, filtering and copying.

const byName = new Intl.Collator(undefined, { numeric: true }).compare;

function sortBy(header) {
  const table = header.closest("table"), column = header.cellIndex;
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  table.querySelectorAll("th").forEach(other => other.removeAttribute("aria-sort"));
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = Array.from(table.tBodies[0].rows).sort((first, second) => {
    const a = first.cells[column], b = second.cells[column];
    if (!header.classList.contains("number")) return sign * byName(a.textContent, b.textContent);
    const x = Number(a.dataset.key), y = Number(b.dataset.key);
    // Rows without a value come last in either direction.
    return isNaN(x) || isNaN(y) ? isNaN(x) - isNaN(y) : sign * (x - y);
  });
  table.tBodies[0].append(...rows);
}

document.querySelectorAll(".sortable th[scope=col]").forEach(header => {
  header.addEventListener("click", () => sortBy(header));
});

const features = document.getElementById("feature-table");
if (features) {
  const filters = document.querySelector(".filters");
  const headers = Array.from(features.querySelectorAll("th[scope=col]"));
  const selected = headers.findIndex(header => header.textContent === "Selected");
  // A name and its annotations come before the first number.
  const names = headers.findIndex(header => header.classList.contains("number"));
  const words = row => Array.from(row.cells).slice(0, names).map(cell => cell.textContent).join("\n");
  const filter = () => {
    const wanted = document.getElementById("filter").value.trim().toLowerCase();
    const selectedOnly = document.getElementById("selected-only").checked;
    const rows = Array.from(features.tBodies[0].rows);
    for (const row of rows) {
      row.hidden = !words(row).toLowerCase().includes(wanted)
        || (selectedOnly && row.cells[selected].textContent !== "yes");
    }
    document.getElementById("shown").value = `${rows.filter(row => !row.hidden).length} of ${rows.length} rows`;
  };
  filters.hidden = false;
  filters.addEventListener("input", filter);
  filter();
}

const copy = document.getElementById("copy");
if (copy) copy.hidden = false;
copy?.addEventListener("click", async () => {
  const text = document.getElementById("methods-text");
  try {
    await navigator.clipboard.writeText(text.innerText);
    copy.textContent = "Copied";
  } catch {
    getSelection().selectAllChildren(text);
    copy.textContent = "Selected: now copy";
  }
});

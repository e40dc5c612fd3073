"use strict";

for (const slider of document.querySelectorAll(".slider")) {
  const input = slider.querySelector("input"), stops = slider.querySelectorAll(".stop");
  const show = () => {
    stops.forEach((stop, at) => { stop.hidden = at !== input.valueAsNumber; });
    input.setAttribute("aria-valuetext", stops[input.valueAsNumber].querySelector("h3").textContent);
  };
  input.addEventListener("input", show);
  slider.querySelector("label").hidden = false;
  show();
}

for (const section of document.querySelectorAll(".sortable")) {
  const body = section.querySelector("tbody"), rows = [...body.rows], headers = [...section.querySelectorAll("th")];
  const input = section.querySelector("input"), count = section.querySelector("output");
  const order = new Intl.Collator(undefined, { numeric: true });

  input.addEventListener("input", () => {
    const words = input.value.toLowerCase().split(/\s+/);
    for (const row of rows) {
      const text = [...row.cells].map(cell => cell.textContent).join(" ").toLowerCase();
      row.hidden = !words.every(word => text.includes(word));
    }
    count.textContent = input.value ? `${rows.filter(row => !row.hidden).length} of ${rows.length} rows` : "";
  });
  section.querySelector("label").hidden = false;

  headers.forEach((header, column) => header.addEventListener("click", () => {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const number = row => Number(row.cells[column].dataset.value ?? -Number.MAX_VALUE);
    const compare = header.classList.contains("number")
      ? (a, b) => number(a) - number(b)
      : (a, b) => order.compare(a.cells[column].textContent, b.cells[column].textContent);
    headers.forEach(each => each.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    body.append(...rows.sort((a, b) => sign * compare(a, b)));
  }));
}

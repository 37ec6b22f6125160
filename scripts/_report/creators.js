// Searches and sorts the table of creators. Names only ever pass through textContent.
(async () => {
  const ROWS_PER_CLICK = 100;
  const element = (id) => document.getElementById(id);
  const table = element("creators");
  const headings = [...table.tHead.rows[0].cells];
  const firstRows = Number(table.dataset.top);

  // A large plan has only its first rows in the table, and all of them as gzipped JSON.
  async function readRows() {
    if (!table.dataset.rows) {
      return [...table.tBodies[0].rows].map((row) => [...row.cells].map((one) => one.textContent));
    }
    const bytes = Uint8Array.from(atob(table.dataset.rows), (letter) => letter.charCodeAt(0));
    const unpacked = new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"));
    const columns = await new Response(unpacked).json();
    return columns[0].map((_, row) => columns.map((column) => column[row]));
  }

  // A search ignores case and accents.
  const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  const asNumber = (text) => parseFloat(text.replaceAll(",", ""));
  const rows = (await readRows()).map((cells) => ({ cells, name: folded(cells[0]) }));
  const alphabet = new Intl.Collator(undefined, { numeric: true });
  let shown = firstRows;

  function draw() {
    const wanted = folded(element("search").value.trim());
    const exact = rows.filter((row) => row.name === wanted);
    const found = exact.concat(rows.filter((row) => row.name !== wanted && row.name.includes(wanted)));
    const body = document.createElement("tbody");
    for (const { cells } of found.slice(0, shown)) {
      const line = body.insertRow();
      for (const cell of cells) line.insertCell().textContent = cell;
    }
    table.tBodies[0].replaceWith(body);
    const count = (number) => number.toLocaleString("en");
    element("count").textContent = found.length
      ? `Showing ${count(body.rows.length)} of ${count(found.length)}.`
      : "No creator has such a name.";
    element("more").hidden = found.length <= shown;
  }

  function sortBy(column) {
    const heading = headings[column];
    const isWords = "words" in heading.dataset;
    // Words start from A and figures from the largest. A second click turns the order round.
    const before = heading.getAttribute("aria-sort");
    const ascends = before ? before === "descending" : isWords;
    const sign = ascends ? 1 : -1;
    for (const row of rows) row.key = isWords ? row.cells[column] : asNumber(row.cells[column]);
    // A cell without a figure comes last either way.
    const byFigure = (a, b) => isNaN(a.key) - isNaN(b.key) || sign * (a.key - b.key) || 0;
    const byWords = (a, b) => sign * alphabet.compare(a.key, b.key);
    rows.sort(isWords ? byWords : byFigure);
    for (const one of headings) one.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", ascends ? "ascending" : "descending");
    draw();
  }

  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.textContent = heading.textContent;
    heading.replaceChildren(button);
    heading.addEventListener("click", () => sortBy(column));
  });
  element("search").addEventListener("input", () => {
    shown = firstRows;
    draw();
  });
  element("more").addEventListener("click", () => {
    shown += ROWS_PER_CLICK;
    draw();
  });
  element("finder").hidden = false;
  element("creators-box").classList.add("paged");
  draw();
})();

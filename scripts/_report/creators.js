// Searches, filters and sorts the table of creators. Names only ever pass through textContent.
(async () => {
  const ROWS_PER_CLICK = 100;
  // About 60 pages. Whoever needs more has the plan's own table.
  const MOST_PRINTED = 2000;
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

  // A search ignores case, accents and apostrophes. These letters have no accent to take off.
  const PLAIN = { ł: "l", ø: "o", đ: "d", ð: "d", ħ: "h", ı: "i", ŧ: "t", ß: "ss", æ: "ae", œ: "oe", þ: "th", ς: "σ" };
  const folded = (text) =>
    text
      .replace(/['‘’‚‛`´′ʹʻʼʽ＇]/g, "")
      .normalize("NFKD")
      .toLowerCase()
      .replace(/\p{M}/gu, "")
      .replace(/[^ -~]/g, (letter) => PLAIN[letter] ?? letter);
  const asNumber = (text) => parseFloat(text.replaceAll(",", ""));
  const rows = (await readRows()).map((cells) => ({ cells, name: folded(cells[0]) }));
  const alphabet = new Intl.Collator(undefined, { numeric: true });
  let shown = firstRows;

  function addFilter(heading) {
    const column = heading.cellIndex;
    const values = [...new Set(rows.map((row) => row.cells[column]))].sort(alphabet.compare);
    const menu = document.createElement("select");
    menu.ariaLabel = heading.textContent;
    menu.add(new Option(`${heading.textContent}: all`));
    for (const value of values) menu.add(new Option(value));
    menu.addEventListener("input", restart);
    element("finder").append(menu);
    return { column, name: heading.textContent, chosen: () => values[menu.selectedIndex - 1] };
  }
  const filters = headings.filter((heading) => "filter" in heading.dataset).map(addFilter);

  function draw(most = shown) {
    const typed = element("search").value.trim();
    const wanted = folded(typed);
    const active = filters.map((one) => ({ ...one, value: one.chosen() })).filter((one) => one.value !== undefined);
    const kept = rows.filter((row) => active.every(({ column, value }) => row.cells[column] === value));
    const exact = kept.filter((row) => row.name === wanted);
    const found = exact.concat(kept.filter((row) => row.name !== wanted && row.name.includes(wanted)));
    const body = document.createElement("tbody");
    for (const { cells } of found.slice(0, most)) {
      const line = body.insertRow();
      for (const cell of cells) line.insertCell().textContent = cell;
    }
    table.tBodies[0].replaceWith(body);
    // Paper has no menus, so this line says what was chosen.
    const choices = [...(typed ? [`name: ${typed}`] : []), ...active.map((one) => `${one.name.toLowerCase()}: ${one.value}`)];
    const count = (number) => number.toLocaleString("en");
    const among = choices.length ? ` that match (${choices.join("; ")}), of ${count(rows.length)} creators in all` : " creators";
    element("count").textContent = found.length
      ? `Showing ${count(body.rows.length)} of ${count(found.length)}${among}.`
      : `No creator matches (${choices.join("; ")}).`;
    element("more").hidden = found.length <= most;
  }

  function restart() {
    shown = firstRows;
    draw();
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
  element("search").addEventListener("input", restart);
  addEventListener("beforeprint", () => draw(MOST_PRINTED));
  addEventListener("afterprint", () => draw());
  element("more").addEventListener("click", () => {
    shown += ROWS_PER_CLICK;
    draw();
  });
  element("finder").hidden = false;
  element("creators-box").classList.add("paged");
  draw();
})();

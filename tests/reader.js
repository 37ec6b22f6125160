// A report runs no script but its own, so this one acts as its reader, from a page around it.

function act(page, [action, text, value]) {
  if (action === "click") {
    [...page.querySelectorAll("button")].find((one) => one.textContent === text).click();
  } else if (action === "event") {
    page.defaultView.dispatchEvent(new Event(text));
  } else if (action === "search") {
    page.getElementById("search").value = text;
    page.getElementById("search").dispatchEvent(new Event("input"));
  } else {
    const menu = page.querySelector(`select[aria-label="${text}"]`);
    menu.value = value ?? menu.options[0].value;
    menu.dispatchEvent(new Event("input"));
  }
}

// The figures and dates that lie on more than one line. Digits within a name are neither.
function brokenFigures(page) {
  const texts = page.createTreeWalker(page.body, NodeFilter.SHOW_TEXT);
  const broken = [];
  while (texts.nextNode()) {
    for (const figure of texts.currentNode.data.matchAll(/(?<![\w-])[+−-]?\d[\d,.-]*(\s%)?/g)) {
      const range = page.createRange();
      range.setStart(texts.currentNode, figure.index);
      range.setEnd(texts.currentNode, figure.index + figure[0].length);
      const boxes = [...range.getClientRects()].filter((box) => box.width > 0);
      if (boxes.some((box) => box.top >= boxes[0].bottom - 1)) broken.push(figure[0]);
    }
  }
  return broken;
}

async function visit({ html, width, steps, scripts }) {
  const frame = Object.assign(document.createElement("iframe"), { width, height: 800, srcdoc: html });
  frame.setAttribute("sandbox", `allow-same-origin${scripts ? " allow-scripts" : ""}`);
  await new Promise((wake) => document.body.appendChild(frame).addEventListener("load", wake));
  const page = frame.contentDocument;
  while (scripts && page.getElementById("finder").hidden) {
    await new Promise((wake) => setTimeout(wake, 5));
  }
  const headings = [...page.querySelectorAll("#creators th")].map((one) => one.textContent);
  const record = (row) => Object.fromEntries(headings.map((one, at) => [one, row.cells[at].textContent]));
  const [tables, counts] = [[], []];
  for (const step of [null, ...steps]) {
    if (step) act(page, step);
    tables.push([...page.querySelectorAll("#creators tbody tr")].map(record));
    counts.push(page.getElementById("count").textContent);
  }
  const boxes = [page.documentElement, ...page.querySelectorAll(".wide, #creators-box, #creators td")];
  const plain = (element) => element.innerText.replaceAll("\u00a0", " ");
  const { color, backgroundColor } = frame.contentWindow.getComputedStyle(page.body);
  const found = {
    overflow: Math.max(...boxes.map((box) => box.scrollWidth - box.clientWidth)),
    broken: brokenFigures(page),
    images: [...page.images].map((image) => image.naturalWidth),
    requests: frame.contentWindow.performance.getEntriesByType("resource").length,
    scripts: page.scripts.length,
    title: page.title,
    headings: [...page.querySelectorAll("h2")].map((heading) => heading.textContent),
    answers: [...page.querySelectorAll("#decision > div")].map(plain),
    text: plain(page.body),
    colours: [color, backgroundColor].map((colour) => colour.match(/\d+/g).map(Number)),
    tables,
    counts,
  };
  frame.remove();
  return found;
}

async function read(views) {
  let found = [];
  try {
    for (const view of views) found.push(await visit(view));
  } catch (error) {
    found = String(error);
  }
  document.getElementById("found").textContent = JSON.stringify(found);
  window.dump?.(`FOUND${JSON.stringify(found)}\n`);
}

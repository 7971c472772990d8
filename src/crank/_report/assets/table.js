// The table: which rows it shows, in which order, and the decisions in them.
function makeTable(table, outline, decisions) {
  const elements = [...table.tBodies[0].rows];
  const headings = [...table.tHead.rows[0].cells];
  const FITTING_LETTERS = 16;
  const { compare } = new Intl.Collator("en", { numeric: true });
  let [verdict, order] = ["", (a, b) => a.id - b.id];

  function shown() {
    if (!verdict) return outline.shown(decisions.hasWork);
    return outline.rows.filter((row) => row.verdict === verdict).sort(order);
  }

  function layOut() {
    const rows = shown();
    const isShown = new Set(rows);
    for (const row of outline.rows) {
      elements[row.id].hidden = !isShown.has(row);
      elements[row.id].querySelector("button.fold")?.setAttribute("aria-expanded", row.isOpen);
    }
    // Moving a row would take the focus from it.
    const inOrder = rows.map(({ id }) => elements[id]);
    if (inOrder.some((own, place) => own.rowIndex < inOrder[place - 1]?.rowIndex)) {
      const focused = document.activeElement;
      table.tBodies[0].append(...inOrder);
      focused.focus({ preventScroll: true });
    }
  }

  function showDecisions() {
    for (const row of outline.rows) {
      const field = (name) => elements[row.id].querySelector(`[data-field=${name}]`);
      const { name, note, drop, conflict } = decisions.of(row);
      // Setting the field that is being typed in would move its cursor.
      if (field("name").value !== name) field("name").value = name;
      if (field("note") && field("note").value !== note) field("note").value = note;
      field("drop").checked = drop;
      field("name").placeholder = decisions.calledNow(row) || "Name";
      const mark = elements[row.id].querySelector(".conflict");
      [mark.hidden, mark.firstChild.textContent] = [!conflict, conflict];
      const isDropped = decisions.isDropped(row);
      elements[row.id].querySelector(".spared").textContent = decisions.exceptions(row);
      // A field is one line, so whatever may not fit there also stands below it.
      elements[row.id].querySelector(".whole").textContent = [name, note].filter((text) => text.length > FITTING_LETTERS).join("\n");
      elements[row.id].classList.toggle("dropped", isDropped);
      for (const button of elements[row.id].querySelectorAll("[data-take]")) button.hidden = decisions.nameOf(row) !== "";
      elements[row.id].querySelector("[data-join]")?.setAttribute("aria-pressed", decisions.nameOf(row) !== "");
      const suggested = row.suggestion === null ? "" : row.suggestion + "?";
      elements[row.id].querySelector(".printed").textContent = [isDropped ? "dropped" : decisions.calledNow(row) || suggested, note].filter(Boolean).join("\n");
    }
  }

  // Siblings are sorted among themselves.
  headings.forEach((heading, column) =>
    heading.querySelector("button")?.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      const value = ({ id }) => elements[id].cells[column].dataset.value ?? elements[id].cells[column].textContent;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      order = (a, b) => sign * compare(value(a), value(b)) || a.id - b.id;
      outline.sort(order);
      layOut();
    }),
  );

  return {
    elementOf: (row) => elements[row.id],
    rowAt: (target) => outline.rows[target.closest("tr[data-id]")?.dataset.id],
    filter: (chosen) => (verdict = chosen),
    shown, layOut, showDecisions,
  };
}

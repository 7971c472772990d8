// Writing and reading the file of decisions. `crank.tl.annotate` reads it by the same rules.
const csv = (() => {
  // What a spreadsheet would run as a formula, after any apostrophes that were there already.
  const FORMULA = /^'*(\s*[=@+-]|[\t\r])/;
  const REQUIRED = ["cluster", "cells", "name"];

  function write(rows) {
    const field = (value) => {
      const text = FORMULA.test(value) && !/^-\d+$/.test(value) ? "'" + value : String(value);
      return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
    };
    return rows.map((row) => row.map(field).join(",") + "\r\n");
  }

  function download(name, lines) {
    // Excel needs a byte-order mark to read UTF-8.
    const file = new Blob(["\ufeff", ...lines], { type: "text/csv" });
    Object.assign(document.createElement("a"), { download: name, href: URL.createObjectURL(file) }).click();
  }

  // Give a file's text, and whether its code page had to be guessed.
  function decode(bytes) {
    const mark = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()];
    try {
      return [new TextDecoder(mark ?? "utf-8", { fatal: true }).decode(bytes), false];
    } catch {
      return [new TextDecoder("windows-1252").decode(bytes), true];
    }
  }

  function split(text, separator) {
    const field = new RegExp(`(?: *"((?:[^"]|"")*)" *|([^${separator}\\r\\n]*))([${separator}]|\\r\\n?|\\n|$)`, "g");
    const rows = [[]];
    for (const [, quoted, bare, end] of text.matchAll(field)) {
      const value = (quoted?.replaceAll('""', '"') ?? bare).trim();
      rows.at(-1).push(value.startsWith("'") && FORMULA.test(value) ? value.slice(1) : value);
      if (end !== separator) rows.push([]);
    }
    return rows.filter((row) => row.some(Boolean));
  }

  // Give the rows below the headings, as objects. Titles above them are skipped.
  function read(text) {
    for (const separator of "\t;,|") {
      const rows = split(text, separator);
      const lower = (row) => row.map((field) => field.toLowerCase());
      const at = rows.findIndex((row) => REQUIRED.every((name) => lower(row).includes(name)));
      if (at < 0) continue;
      const headings = lower(rows[at]);
      return rows.slice(at + 1).map((row) => Object.fromEntries(headings.map((name, i) => [name, row[i] ?? ""])));
    }
    throw new Error("It has no line with the headings cluster, cells and name.");
  }

  return { write, download, decode, read };
})();

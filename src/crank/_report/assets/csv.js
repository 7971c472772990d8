// Writing and reading the file of decisions. `_names/decisions.py` reads it by the same rules, and one
// set of cases tests both.
const csv = (() => {
  // What a spreadsheet would run as a formula, after any apostrophes that were there already.
  const FORMULA = /^'*(\s*[=@+-]|[\t\r])/;
  const REQUIRED = ["cluster", "cells", "name"];
  const COLUMNS = [...REQUIRED, "drop", "note", "tree_level", "broader_name", "name_before", "drop_before", "note_before", "broader_name_before", "also_seen"];

  function write(rows) {
    const field = (value) => {
      const text = FORMULA.test(value) && !/^-\d+(\.\d+)?$/.test(value) ? "'" + value : String(value);
      return /[",;|\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
    };
    return rows.map((row) => row.map(field).join(",") + "\r\n");
  }

  function download(name, lines) {
    // Excel needs a byte-order mark to read UTF-8.
    const file = new Blob(["\ufeff", ...lines], { type: "text/csv" });
    Object.assign(document.createElement("a"), { download: name, href: URL.createObjectURL(file) }).click();
  }

  function encodingOf(bytes) {
    const count = (value, step = 1, start = 0) => bytes.filter((byte, i) => byte === value && i % step === start).length;
    const start = String.fromCharCode(...bytes.slice(0, 4));
    if (start === "PK\x03\x04") throw new Error("It is a workbook. Save it as CSV.");
    if (start.startsWith("\xff\xfe")) return "utf-16le";
    if (start.startsWith("\xfe\xff")) return "utf-16be";
    if (start.startsWith("\xef\xbb\xbf")) return "utf-8";
    if (!bytes.includes(0)) return null;
    if (count(0) < 2 * count(10)) throw new Error("It has a NUL byte, so it is not text.");
    return count(0, 2, 1) > count(0, 2, 0) ? "utf-16le" : "utf-16be";
  }

  // Give a file's text, and whether its code page had to be guessed.
  function decode(bytes) {
    const encoding = encodingOf(bytes);
    const tidy = (text) => text.normalize("NFC").replaceAll("\ufeff", "").replaceAll("\xa0", " ").replace(/\r\n?/g, "\n").replace(/\x1a+$/, "");
    try {
      return [tidy(new TextDecoder(encoding ?? "utf-8", { fatal: true }).decode(bytes)), false];
    } catch {
      if (encoding) throw new Error("It is not text, or is cut short. Save it as UTF-8.");
      return [tidy(new TextDecoder("windows-1252").decode(bytes)), true];
    }
  }

  // Give the rows, each with the line that it starts on.
  function split(text, separator) {
    const field = new RegExp(` *(?:"((?:[^"]|"")*)" *|([^${separator}\\n]*))([${separator}]|\\n|$)`, "g");
    const rows = [{ line: 1, fields: [], isOpen: false }];
    let line = 1;
    for (const [whole, quoted, bare, end] of text.matchAll(field)) {
      const value = (quoted?.replaceAll('""', '"') ?? bare).trim();
      rows.at(-1).fields.push(value);
      rows.at(-1).isOpen ||= quoted === undefined && value.startsWith('"') && value.split('"').length % 2 === 0;
      line += whole.split("\n").length - 1;
      if (end !== separator) rows.push({ line, fields: [], isOpen: false });
    }
    return rows;
  }

  function asRecords(rows, headings, separator) {
    const repeated = COLUMNS.find((name) => headings.indexOf(name) !== headings.lastIndexOf(name));
    if (repeated) throw new Error(`It has several columns called ${repeated}. Keep one.`);
    const isRow = (line) => {
      const fields = line.split(separator);
      return fields.length >= REQUIRED.length && /^[ "]*\d+[ "]*$/.test(fields[headings.indexOf("cells")] ?? "");
    };
    const plain = (text) => (text.startsWith("'") && FORMULA.test(text) ? text.slice(1) : text);
    return rows.flatMap(({ line, fields, isOpen }) => {
      if (isOpen || fields.some((text) => text.split("\n").slice(1).some(isRow))) throw new Error(`Line ${line}: a quote is not closed. Close or delete it.`);
      const isHeaderAgain = fields.join("\n").toLowerCase() === headings.join("\n");
      const isComment = fields[0]?.startsWith("#") && !fields.slice(1).some(Boolean);
      if (!fields.some(Boolean) || isHeaderAgain || isComment) return [];
      if (fields.slice(headings.length).some(Boolean)) throw new Error(`Line ${line}: more fields than headings. Put double quotes around a name or note that holds the separator.`);
      return [{ line, hasBefore: headings.includes("name_before"), ...Object.fromEntries(COLUMNS.map((name) => [name, plain(fields[headings.indexOf(name)] ?? "")])) }];
    });
  }

  // Give the rows below the headings, as objects. Titles above them are skipped.
  function read(text) {
    for (const separator of "\t;,|") {
      const rows = split(text, separator);
      const lower = ({ fields }) => fields.map((field) => field.toLowerCase());
      const at = rows.findIndex((row) => REQUIRED.every((name) => lower(row).includes(name)));
      if (at >= 0) return asRecords(rows.slice(at + 1), lower(rows[at]), separator);
    }
    throw new Error("It has no line with the headings cluster, cells and name.");
  }

  return { write, download, decode, read };
})();

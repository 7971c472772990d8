// Checking the rows of a file, and finding their clusters, as `_names/decisions.py` does.
const matching = (() => {
  const YES = ["yes", "y", "x", "drop", "true", "1", "1.0", "ja", "wahr", "oui", "vrai", "sí", "verdadero"];
  const NO = ["", "no", "n", "keep", "false", "0", "0.0", "nein", "falsch", "non", "faux", "falso"];
  const LEVELS = ["", "coarse", "middle", "fine", "cluster"];
  const SPREADSHEET_ERROR = /^(#(NAME\?|REF!|VALUE!|DIV\/0!|N\/A|NUM!)|Err:\d{3})$/;
  // Labels that a spreadsheet takes for a date, a time, a percentage, a truth value or a formula.
  const CHANGEABLE = /^(\d+([-/:.,_ ]\d+)+|\d+ ?%|\d+ [ap]m?|true|false|[-=+@].*|(\d+[- ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*([- ]?\d+)?)$/i;

  function asCount(text) {
    if (/^\d[.,]?\d*E\+\d\d?$/i.test(text)) return Math.round(Number(text.replace(",", ".")));
    const whole = text.replace(/[.,]00?$/, "");
    return /^(\d+|\d{1,3}([.,'’\s]\d{2,3})*[.,'’\s]\d{3})$/.test(whole) ? Number(whole.replace(/\D/g, "")) : null;
  }

  // A second space, which nobody sees, makes no other type.
  const tidyName = (name) => name.replace(/[ \xa0]+/g, " ").trim();

  function check(record) {
    const { line, cluster, cells, name, tree_level: level } = record;
    const refuse = (problem) => {
      throw new Error(`Line ${line}: ${problem}`);
    };
    const fields = (end) => {
      const drop = record["drop" + end];
      if (![...YES, ...NO].includes(drop.toLowerCase())) refuse(`“${drop}” in the column drop${end} is neither yes nor no.`);
      return { name: tidyName(record["name" + end]), note: record["note" + end], drop: YES.includes(drop.toLowerCase()), broader: tidyName(record["broader_name" + end]) };
    };
    const decided = fields("");
    if (SPREADSHEET_ERROR.test(name)) refuse(`a spreadsheet has turned the name into ${name}. Type it again, with an apostrophe in front.`);
    if (asCount(cells) === null) refuse(`“${cells}” is no number of cells.`);
    if (!LEVELS.includes(level.toLowerCase())) refuse(`“${level}” is no level of the tree.`);
    const alsoSeen = () => {
      try {
        const { name = [], note = [], broader_name: broader = [] } = JSON.parse(record.also_seen || "{}");
        return { name: [...name], note: [...note], broader: [...broader], drop: [] };
      } catch {
        refuse("the column also_seen is not as the page wrote it. Empty it.");
      }
    };
    return { line, cluster, cells: asCount(cells), level: level.toLowerCase(), ...decided, before: record.hasBefore ? fields("_before") : null, alsoSeen: alsoSeen() };
  }

  const asNumber = (text) => (/^[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?$/i.test(text) ? Number(text.replace(",", ".")) : null);
  const tidy = (label) => label.normalize("NFC").replaceAll("\xa0", " ").trim();

  function couldBe(decision, { label, cells }) {
    if (decision.cells !== cells) return false;
    return asNumber(label) !== null && !label.includes(",") ? asNumber(label) === asNumber(decision.cluster) : CHANGEABLE.test(label);
  }

  // Give a map from groups to their decisions. A label that a spreadsheet has changed is found by its count.
  function match(decisions, groups) {
    const byLabel = new Map([...groups.map((group) => [tidy(group.label), group]), ...groups.map((group) => [group.label, group])]);
    const last = decisions.at(-1);
    const isTotal = last && !last.name && !last.drop && !byLabel.has(last.cluster) && last.cells === groups.reduce((sum, { cells }) => sum + cells, 0);
    const listed = isTotal ? decisions.slice(0, -1) : decisions;

    const matched = new Map();
    const doubtful = listed.filter((decision) => {
      const group = byLabel.get(decision.cluster);
      const nAlike = listed.filter(({ cluster, cells }) => cluster === decision.cluster && cells === decision.cells).length;
      const fits = group?.cells === decision.cells && nAlike === 1 && !matched.has(group);
      if (fits) matched.set(group, decision);
      return !fits;
    });
    const unclaimed = groups.filter((group) => !matched.has(group));
    for (const decision of doubtful) {
      const fitting = unclaimed.filter((group) => couldBe(decision, group));
      if (fitting.length !== 1 || matched.has(fitting[0])) {
        throw new Error(`Line ${decision.line}: no one cluster here fits “${decision.cluster}” with ${decision.cells} cells. Is it listed twice, or made for another clustering?`);
      }
      matched.set(fitting[0], decision);
    }
    return matched;
  }

  return { check, match, tidyName };
})();

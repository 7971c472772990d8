// Merge one row of a file with the fields that the page has `now`, as `_names/three_way.py` does.
// Also say what that replaces which the file's writer had not seen.
function mergeDecision(decision, now, isFresh) {
  const [FIELDS, JOINT] = [["name", "note", "drop", "broader"], " / "];
  const withoutUnionName = (fields) => ({ ...fields, name: fields.name === fields.broader ? "" : fields.name });
  const names = ({ name, broader }) => [name, broader].filter(Boolean).map((text) => `“${text}”`).join(" in ");
  const called = (fields) => (fields.drop ? "dropped" : names(fields) || "unnamed");

  const given = withoutUnionName(decision);
  const before = decision.before && withoutUnionName(decision.before);
  const seen = (field) => (before ? [before[field], ...decision.alsoSeen[field]] : []);
  let start = withoutUnionName(now);
  if (before && isFresh) start = before;
  else if (before && names(before) === names(start)) start = { ...start, name: before.name, broader: before.broader };

  function mergedNote() {
    const longestFirst = seen("note").sort((a, b) => b.length - a.length);
    const rest = longestFirst.reduce((text, own) => text.replace(JOINT + own + JOINT, JOINT), JOINT + start.note + JOINT);
    const notes = [...new Set([rest.slice(JOINT.length, -JOINT.length), given.note])].filter(Boolean);
    return notes.filter((own) => !notes.some((other) => other !== own && other.includes(own))).join(JOINT);
  }

  function merged(field) {
    if (!before) return given[field];
    if (given[field] === before[field]) return start[field];
    if (field === "note") return mergedNote();
    return given[field] || seen(field).includes(start[field]) ? given[field] : start[field]; // nobody takes back what they have not seen
  }

  const after = Object.fromEntries(FIELDS.map((field) => [field, merged(field)]));
  const isUnseen = (field) => start[field] && !seen(field).includes(start[field]);
  const isReplaced = (fields) => fields.some(isUnseen) && fields.some((field) => after[field] !== start[field]);
  const conflicts = [
    called(start) !== called(after) && [["name", "drop"], ["broader"]].some(isReplaced) && `was ${called(start)} and is now ${called(after)}`,
    !before && isReplaced(["note"]) && `had the note “${start.note}”`,
  ];
  return { fields: { ...after, name: after.name || after.broader }, conflict: conflicts.filter(Boolean).join(", and ") };
}

// The behaviour of the audit's page. cli/review_page.py writes its data, and io/readers/review.py
// reads the table that it saves. A user's text reaches the page through textContent alone.

const byId = (id) => document.getElementById(id);
const audit = JSON.parse(byId("audit").textContent);
const cards = [...document.querySelectorAll("main figure")];
const dialog = document.querySelector("dialog");
const editor = byId("editor");
const groupOf = new Map(audit.groups.flatMap((group) => group.map((image) => [image, group])));
const isSame = (first, second) => JSON.stringify(first) === JSON.stringify(second);

// The kinds of label

function field(caption, tag, properties) {
  const label = document.createElement("label");
  const control = Object.assign(document.createElement(tag), properties);
  label.append(...(properties.type === "checkbox" ? [control, " ", caption] : [caption, " ", control]));
  return label;
}

const TASKS = {
  classify: {
    headings: ["label"],
    cells: (label) => [label],
    text: (label) => label,
    fields() {
      const choice = field("Label", "select", {});
      choice.control.append(...audit.outputs.map((name) => new Option(name, name)));
      return [choice];
    },
    show: ([select], label) => (select.value = label),
    read: ([select]) => select.value,
  },
  multilabel: {
    headings: audit.outputs.map((name) => `tag:${name}`),
    cells: (tags) => audit.outputs.map((_, tag) => (tags.includes(tag) ? 1 : 0)),
    text: (tags) => tags.map((tag) => audit.outputs[tag]).join(", ") || "no tags",
    fields: () => audit.outputs.map((name) => field(name, "input", { type: "checkbox" })),
    show: (boxes, tags) => boxes.forEach((box, tag) => (box.checked = tags.includes(tag))),
    read: (boxes) => boxes.flatMap((box, tag) => (box.checked ? [tag] : [])),
  },
  regress: {
    headings: audit.outputs.map((name) => `value:${name}`),
    cells: (values) => values,
    text: (values) => values.map((value) => Number(value.toPrecision(12))).join(", "),
    fields() {
      const captions = audit.outputs.length > 1 ? audit.outputs : ["Value"];
      const number = { type: "number", step: "any", required: true };
      return captions.map((caption) => field(caption, "input", number));
    },
    show: (inputs, values) => inputs.forEach((input, target) => (input.value = values[target])),
    read: (inputs) => inputs.map((input) => input.valueAsNumber),
  },
};
const task = TASKS[audit.task];

// The edits: for an image's number, { review, label }. Only a changed one has a label.

const STORAGE_KEY = `gpunewton audit ${audit.key}`;
let edits = {};
let savedEdits = {}; // as they were when the table was last saved
let savedAt = 0; // in milliseconds since 1970
let canStore = true;
const steps = []; // that can be undone: { before, card }, where a step for many photos has no card
let isChoosing = false; // whether the last step is the editor's, and may still change

const labelOf = (image) => edits[image]?.label ?? audit.labels[image];
const isDropped = (image) => edits[image]?.review === "dropped";

function restore() {
  try {
    ({ edits = {}, savedEdits = {}, savedAt = 0 } = JSON.parse(localStorage.getItem(STORAGE_KEY)) ?? {});
  } catch {
    canStore = false;
  }
}

function store() {
  try {
    localStorage.setItem(STORAGE_KEY, JSON.stringify({ edits, savedEdits, savedAt }));
  } catch {
    canStore = false;
  }
  render();
}

function replaceEdits(replacement, card) {
  isChoosing = false;
  if (!isSame(replacement, edits)) steps.push({ before: edits, card });
  edits = replacement;
  store();
}

function undo() {
  if (!steps.length) return;
  const { before, card } = steps.pop();
  isChoosing = false;
  edits = before;
  store();
  if (card) goTo(card);
  else showInEditor();
}

function labelled(image, label) {
  return isSame(label, audit.labels[image]) ? { review: "kept" } : { review: "changed", label };
}

function keepingOnly(kept) {
  const verdict = (image) => (image === kept ? labelled(kept, labelOf(kept)) : { review: "dropped" });
  return groupOf.get(kept).map((image) => [image, verdict(image)]);
}

function edit(entries, card = current) {
  replaceEdits({ ...edits, ...Object.fromEntries(entries) }, card);
}

// A group lists its best copy first. That gets no verdict, as nobody need have looked at it.
function thinGroups() {
  const remaining = audit.groups.map((group) => group.filter((image) => !isDropped(image)));
  const agrees = (group) => group.every((image) => isSame(labelOf(image), labelOf(group[0])));
  const thinned = remaining.filter((group) => group.length > 1 && agrees(group));
  const others = thinned.flatMap((group) => group.slice(1));
  edit(others.map((image) => [image, { review: "dropped" }]), null);
}

// The table

// An apostrophe keeps a spreadsheet from running text as a formula, or making 7 of 007.
function asCell(value) {
  if (typeof value === "number") return String(value);
  let text = /^[\s'=+\-@]|^0\d+$/.test(value) ? `'${value}` : value;
  // A space at the end is closed by another, which tells it from a stray one.
  if (/\p{White_Space}'*$/u.test(value)) text = `'${value}'`;
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

// A browser would rename a second file of one name, and the command would then take the first.
function tableName() {
  const local = new Date(savedAt - 60_000 * new Date(savedAt).getTimezoneOffset());
  return `reviewed-${local.toISOString().slice(0, 19).replace("T", "-").replaceAll(":", "")}.csv`;
}

// A label that was changed in an earlier round is still a changed one when it is kept.
function verdictOf(image) {
  const [before, now] = [audit.verdictsBefore[image], edits[image]?.review];
  return (now === "kept" ? before : now) ?? now ?? before ?? "";
}

function save() {
  savedAt = Math.max(Date.now(), savedAt + 1000);
  const rows = [
    ["image", "audit_verdict", ...task.headings],
    ...audit.names.map((name, k) => [name, verdictOf(k), ...task.cells(labelOf(k))]),
    ...audit.droppedBefore.map(([name, ...cells]) => [name, "dropped", ...cells]),
  ];
  const lines = rows.map((row) => `${row.map(asCell).join(",")}\n`);
  const link = document.createElement("a");
  // Without the byte-order mark, Excel would not take it for UTF-8.
  link.href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  link.download = tableName();
  link.click();
  savedEdits = edits;
  store();
}

// What is shown

let current = cards[0];
const imageOf = (card) => Number(card.dataset.image);
const buttonOf = (card, action) => card.querySelector(`[data-action=${action}]`);

function renderCard(card) {
  const image = imageOf(card);
  const review = edits[image]?.review ?? "";
  const isAccepted = review === "changed" && isSame(labelOf(image), audit.suggestions[image]);
  card.dataset.review = review;
  const isStruck = review === "changed" || review === "dropped";
  card.querySelector("s").textContent = isStruck ? task.text(audit.labels[image]) : "";
  card.querySelector("b").textContent = isDropped(image) ? "dropped" : task.text(labelOf(image));
  const pressed = {
    keep: review === "kept",
    accept: isAccepted,
    change: review === "changed" && !isAccepted,
    drop: review === "dropped",
  };
  for (const [action, is] of Object.entries(pressed)) buttonOf(card, action).ariaPressed = is;
}

function render() {
  document.querySelectorAll("figure").forEach(renderCard);
  const reviews = Object.values(edits).map((each) => each.review);
  const counted = (review) => `${reviews.filter((each) => each === review).length} ${review}`;
  let standing = reviews.length ? ` Saved as ${tableName()}.` : "";
  if (!isSame(edits, savedEdits)) {
    standing = canStore ? " Not yet saved as a table." : " Save the table: this browser keeps no edits.";
  }
  byId("tally").textContent = `${["kept", "changed", "dropped"].map(counted).join(", ")}.${standing}`;
  if (savedAt) byId("table").textContent = tableName();
  byId("undo").disabled = !steps.length;
  byId("reset").disabled = !reviews.length;
}

function showInEditor() {
  task.show([...editor.elements], labelOf(imageOf(current)));
}

function enlarge() {
  const copy = current.cloneNode(true);
  byId("enlarged").replaceChildren(copy);
  showInEditor();
  isChoosing = false;
  if (!dialog.open) {
    document.activeElement.blur(); // or the browser would go back to it when the dialog closes
    dialog.showModal();
  }
  copy.focus();
}

// The dialog's own event comes later, perhaps after the next key.
function shrink() {
  dialog.close();
  current.focus();
}

function goTo(card) {
  current = card ?? current;
  if (dialog.open) enlarge();
  else current.focus();
}

function step(count) {
  goTo(cards[cards.indexOf(current) + count]);
}

// To the nearest card in the row above or below.
function stepVertically(direction) {
  const from = current.getBoundingClientRect();
  const distance = (card) => {
    const { top, left } = card.getBoundingClientRect();
    const ahead = direction * (top - from.top);
    return ahead > 1 ? 100 * ahead + Math.abs(left - from.left) : Infinity;
  };
  const nearest = cards.reduce((best, card) => (distance(card) < distance(best) ? card : best), current);
  goTo(nearest);
}

// What the user does

const ACTIONS = {
  keep: (image) => edit([[image, { review: "kept" }]]),
  accept: (image) => edit([[image, labelled(image, audit.suggestions[image])]]),
  drop: (image) => edit([[image, { review: "dropped" }]]),
  only: (image) => edit(keepingOnly(image)),
  change() {
    enlarge();
    editor.elements[0].focus();
    editor.elements[0].select?.();
  },
};

function act(action) {
  ACTIONS[action](imageOf(current));
  showInEditor();
}

function actAndGoOn(action) {
  if (buttonOf(current, action).hidden) return;
  act(action);
  const group = action === "only" && current.closest("section");
  if (group) current = cards.findLast((card) => group.contains(card));
  step(1);
}

const KEYS = {
  arrowleft: () => step(-1),
  arrowright: () => step(1),
  arrowup: () => stepVertically(-1),
  arrowdown: () => stepVertically(1),
  enter: () => (dialog.open ? shrink() : enlarge()),
  k: () => actAndGoOn("keep"),
  a: () => actAndGoOn("accept"),
  d: () => actAndGoOn("drop"),
  o: () => actAndGoOn("only"),
  c: () => act("change"),
  u: undo,
  s: save,
};

function onKey(event) {
  const key = event.key.toLowerCase();
  const isInEditor = editor.contains(event.target);
  const isOnCard = event.target.closest("figure") !== null;
  let command = KEYS[key];
  if (event.altKey) {
    return;
  } else if (event.ctrlKey || event.metaKey) {
    command = { s: save, z: isInEditor ? null : undo }[key];
  } else if (key === "escape") {
    command = dialog.open && shrink;
  } else if (isInEditor) {
    command = key === "enter" && (() => editor.reportValidity() && enlarge());
  } else if (key === "enter" && !event.target.matches("figure")) {
    return;
  } else if (!isOnCard && !dialog.open && key !== "u" && key !== "s") {
    // No key decides on a card that the user is not at.
    command = (key === "arrowleft" || key === "arrowright") && (() => goTo(current));
  }
  if (!command) return;
  event.preventDefault();
  command();
}

function onClick({ target }) {
  const card = target.closest("figure");
  if (!card) return;
  if (!dialog.open) current = card;
  if (target.dataset.action) act(target.dataset.action);
  else if (target.matches("img")) KEYS.enter();
}

function onEditorInput() {
  if (!editor.checkValidity()) return;
  const image = imageOf(current);
  const label = task.read([...editor.elements]);
  if (isSame(label, labelOf(image))) return;
  // Labels that are scrolled past, and numbers that are half typed, are no steps of their own.
  if (isChoosing) edits = steps.pop().before;
  const count = steps.length;
  edit([[image, labelled(image, label)]]);
  isChoosing = steps.length > count;
}

function prepare(card) {
  const image = imageOf(card);
  const suggestion = audit.suggestions[image];
  const isInGroup = card.closest("section") !== null;
  card.append(byId("controls").content.cloneNode(true));
  card.ariaLabel = audit.names[image];
  buttonOf(card, "accept").textContent = `Make it ${task.text(suggestion)}`;
  buttonOf(card, "accept").hidden = isInGroup || isSame(suggestion, audit.labels[image]);
  buttonOf(card, "only").hidden = !isInGroup;
  card.addEventListener("focusin", () => dialog.open || (current = card));
  const picture = card.querySelector("img");
  picture?.classList.toggle("tiny", picture.src.startsWith("data:image/png"));
}

cards.forEach(prepare);
editor.append(...task.fields());
editor.addEventListener("input", onEditorInput);
editor.addEventListener("change", onEditorInput);
dialog.addEventListener("close", () => current.focus());
document.addEventListener("keydown", onKey);
document.addEventListener("click", onClick);
byId("undo").addEventListener("click", undo);
byId("reset").addEventListener("click", () => replaceEdits({}, null));
byId("save").addEventListener("click", save);
byId("thin").addEventListener("click", thinGroups);
byId("thin").hidden = !audit.groups.length;
byId("previous").addEventListener("click", () => step(-1));
byId("next").addEventListener("click", () => step(1));
byId("close").addEventListener("click", shrink);
// The same page may be open twice.
addEventListener("storage", ({ key }) => {
  if (key !== STORAGE_KEY) return;
  steps.length = 0;
  isChoosing = false;
  restore();
  render();
});
// A private window forgets what it has stored, and a page cannot tell that it is in one.
addEventListener("beforeunload", (event) => isSame(edits, savedEdits) || event.preventDefault());
restore();
render();

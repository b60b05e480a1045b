// The stand table. Only one page of rows is ever built, so its length costs nothing.

const ROWS_ON_SCREEN = 15;
const ROWS_IN_PRINT = 500;

class StandTable {
  constructor(section, columns, hasResult, onChoice) {
    Object.assign(this, { section, columns, onChoice, chosen: -1, first: 0, sortedBy: null });
    this.order = columns[0].texts.map((_, stand) => stand);
    this.order.sort((a, b) => markOf(hasResult, b) - markOf(hasResult, a));
    this.search = section.querySelector("input");
    this.search.oninput = () => this.filter();
    section.querySelector("#previous").onclick = () => this.turn(-1);
    section.querySelector("#next").onclick = () => this.turn(1);
    this.heads = columns.map((column) => this.head(column));
    section.querySelector("thead").append(make("tr", {}, ...this.heads));
    addEventListener("beforeprint", () => this.draw(0, ROWS_IN_PRINT));
    addEventListener("afterprint", () => this.draw());
    this.filter();
  }

  head(column) {
    const button = make("button", { onclick: () => this.sort(column) }, column.label);
    const unit = make("small", {}, column.unit ?? "");
    return make("th", { className: column.texts ? "text" : "", scope: "col" }, button, unit);
  }

  /** Sort by a column, or turn the order round. Blanks come last either way. */
  sort(column) {
    this.direction = column === this.sortedBy ? -this.direction : 1;
    this.sortedBy = column;
    const values = column.texts ?? column.values;
    const compare = column.texts ? new Intl.Collator([], { numeric: true }).compare : (a, b) => a - b;
    const blank = (stand) => values[stand] === null || values[stand] === "";
    this.order.sort((a, b) => blank(a) - blank(b) || this.direction * compare(values[a], values[b]));
    this.heads.forEach((head, at) => {
      const way = this.direction > 0 ? "ascending" : "descending";
      head.setAttribute("aria-sort", this.columns[at] === column ? way : "none");
    });
    this.filter();
  }

  filter() {
    const words = this.search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const texts = this.columns.filter((column) => column.texts).map((column) => column.texts);
    const has = (stand, word) => texts.some((column) => column[stand].toLowerCase().includes(word));
    this.rows = this.order.filter((stand) => words.every((word) => has(stand, word)));
    this.first = 0;
    this.draw();
  }

  turn(pages) {
    this.first += pages * ROWS_ON_SCREEN;
    this.draw();
  }

  choose(stand) {
    this.chosen = stand;
    const row = this.rows.indexOf(stand);
    if (row >= 0) this.first = row - (row % ROWS_ON_SCREEN);
    this.draw();
  }

  draw(first = this.first, most = ROWS_ON_SCREEN) {
    const shown = this.rows.slice(first, first + most);
    const body = this.section.querySelector("tbody");
    const hadFocus = body.contains(document.activeElement);
    body.replaceChildren(...shown.map((stand) => this.row(stand)));
    if (hadFocus) body.querySelector(".chosen")?.focus({ preventScroll: true });
    const [from, to, all] = [first + 1, first + shown.length, this.rows.length];
    const range = `Stands ${formatted(from, 0)}–${formatted(to, 0)} of ${formatted(all, 0)}`;
    const counter = this.section.querySelector("output");
    counter.textContent = all ? range : "No stand matches";
    counter.classList.toggle("cut", to < this.order.length);
    this.section.querySelector("#previous").disabled = first === 0;
    this.section.querySelector("#next").disabled = to >= all;
  }

  row(stand) {
    const choose = () => this.onChoice(stand === this.chosen ? -1 : stand);
    const properties = {
      className: stand === this.chosen ? "chosen" : "",
      tabIndex: 0,
      onclick: choose,
      onkeydown: (event) => void (event.key === "Enter" && choose()),
    };
    return make("tr", properties, ...this.columns.map((column) => standCell(column, stand)));
  }
}

function standCell(column, stand) {
  if (column.texts) return make("td", { className: "text" }, column.texts[stand]);
  const shown = (whole, signed) => formatted(whole / 10 ** column.digits, column.digits, signed);
  const [value, margin] = [column.values[stand], column.margins?.[stand] ?? null];
  if (value === null) return make("td");
  const className = markOf(column.doubtful, stand) ? "doubtful" : "";
  const cell = make("td", { className }, shown(value, column.signed));
  if (margin !== null) cell.append(make("small", {}, ` ±${shown(margin)}`));
  return cell;
}

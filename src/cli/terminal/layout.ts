// Fits the lines and tables of `status` to a width.

import { printable } from '../../config/values/text.js';
import { wrap } from './wrap.js';

/** Its first row has the titles. */
export type Table = readonly (readonly string[])[];
export type Line = string | Table;

const INDENT = '  ';
const LABEL_WIDTH = 11;
/** The columns that a narrow terminal does without, in turn. Of two with one title, the later goes first. */
const DISPENSABLE = ['TRAFFIC', 'WEIGHT', 'PORTS', 'REPLIES', 'IDLE', 'TRAFFIC', 'GROUP', 'EVICTED', 'SHARE'];

export function line(label: string, text: string): string {
  return `${INDENT}${label.padEnd(LABEL_WIDTH)}${text}`;
}

export function layOut(content: Line, width: number): string[] {
  if (typeof content !== 'string') return fitTable(content, width);
  const labelEnd = content.startsWith(INDENT) ? INDENT.length + LABEL_WIDTH : 0;
  return wrap(content.slice(0, labelEnd), printable(content.slice(labelEnd)), width);
}

function fitTable(table: Table, width: number): string[] {
  let lines = aligned(table);
  for (const title of DISPENSABLE) {
    if (lines[0].length <= width) break;
    const column = table[0].findLastIndex((each) => each.startsWith(title));
    table = table.map((row) => row.filter((_, index) => index !== column));
    lines = aligned(table);
  }
  return lines;
}

/** Two columns of text, and then numbers. */
function aligned(rows: Table): string[] {
  const widths = rows[0].map((_, column) =>
    rows.reduce((most, row) => Math.max(most, row[column].length), 0),
  );
  const pad = (cell: string, column: number): string =>
    column < 2 ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  return rows.map((row) => INDENT + row.map(pad).join('  '));
}

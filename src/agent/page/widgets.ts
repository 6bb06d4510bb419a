// The pieces that the page is made of.

import { grouped } from '../../config/values/text.js';
import { tag, type Tag } from './tag.js';
import { SAMPLES } from './history.js';

const GRAPH_HEIGHT = 20;

/** The newest sample is at the right edge. Graphs that are to be compared share a `peak`. */
export function graph(rates: readonly number[], peak = Math.max(...rates)): Tag {
  const first = SAMPLES - rates.length;
  const height = (rate: number): string => (GRAPH_HEIGHT * (1 - (0.9 * rate) / (peak || 1))).toFixed(1);
  const points = rates.map((rate, index) => `${first + index},${height(rate)}`).join(' ');
  const floor = `${SAMPLES - 1},${GRAPH_HEIGHT} ${first},${GRAPH_HEIGHT}`;
  return tag(
    'svg.graph',
    [tag('polygon', [], { points: `${points} ${floor}` }), tag('polyline', [], { points })],
    {
      viewBox: `0 0 ${SAMPLES - 1} ${GRAPH_HEIGHT}`,
      preserveAspectRatio: 'none',
      'aria-hidden': 'true',
    },
  );
}

/** A dash until two snapshots have been seen. */
export function latest(rates: readonly number[], format = perSecond): string {
  return rates.length > 0 ? format(rates[rates.length - 1]) : '–';
}

function perSecond(rate: number): string {
  return rate > 0 && rate < 9.95 ? rate.toFixed(1) : grouped(Math.round(rate));
}

export interface Column<Row> {
  readonly title: string;
  /** Classes, as in `.number`. A `.wide` column is left out on a narrow screen. */
  readonly style?: string;
  readonly cell: (row: Row) => Tag | string | (Tag | string | false)[];
}

export function table<Row>(
  kind: string,
  columns: readonly (Column<Row> | false)[],
  rows: readonly Row[],
): Tag {
  const shown = columns.filter((column) => column !== false);
  const head = shown.map(({ title, style = '' }) => tag(`th${style}`, title, { scope: 'col' }));
  const cells = (row: Row): Tag[] => shown.map(({ cell, style = '' }) => tag(`td${style}`, cell(row)));
  const body = rows.map((row) => tag('tr', cells(row)));
  return tag(`table.${kind}`, [tag('thead', tag('tr', head)), tag('tbody', body)]);
}

/** A list that is cut short, with a button for more. `pages` counts how often each button was pressed. */
export function paged<T>(
  items: readonly T[],
  { key, noun, size }: { key: string; noun: string; size: number },
  pages: ReadonlyMap<string, number>,
): [shown: T[], more: Tag | false] {
  const limit = size * 4 ** (pages.get(key) ?? 0);
  const more = tag('p.more', [
    `${grouped(limit)} of ${grouped(items.length)} ${noun} `,
    tag('button', 'Show more', { 'data-more': key }),
  ]);
  return [items.slice(0, limit), items.length > limit && more];
}

// Writes the results as Markdown.
import type { Cell, Verdict } from './cells.js';

export interface Row {
  server: string;
  client: string;
  cells: Cell[];
}

const MARKS: Record<Verdict, string> = {
  passed: 'yes',
  'passed with one server': 'one server',
  'not offered': '–',
  'fails without the balancer': 'pair',
  failed: '**FAILS**',
};

const line = (cells: string[]): string => `| ${cells.join(' | ')} |`;

export function markdownTable(headings: string[], rows: string[][]): string {
  return [headings, headings.map(() => '---'), ...rows].map(line).join('\n');
}

export function resultsTable(features: string[], rows: Row[]): string {
  return markdownTable(
    ['Server', 'Client', ...features],
    rows.map(({ server, client, cells }) => [server, client, ...cells.map(({ verdict }) => MARKS[verdict])]),
  );
}

/** Why the cells that are marked `pair` fail. */
export function pairFaultsTable(features: string[], rows: Row[]): string {
  const faults = rows.flatMap(({ server, client, cells }) =>
    cells.flatMap(({ verdict, reason = '' }, index) =>
      verdict === 'fails without the balancer'
        ? [[server, client, features[index], `\`${reason.replace(/[`|\s]+/g, ' ')}\``]]
        : [],
    ),
  );
  return markdownTable(['Server', 'Client', 'Feature', 'With and without the balancer'], faults);
}

/** Replaces what stands between `<!-- name -->` and `<!-- /name -->`. */
export function withSection(page: string, name: string, text: string): string {
  const [opening, closing] = [`<!-- ${name} -->`, `<!-- /${name} -->`];
  const [start, end] = [page.indexOf(opening), page.indexOf(closing)];
  if (start < 0 || end < start) throw new Error(`The page has lost its ${opening} and ${closing} marks.`);
  return `${page.slice(0, start)}${opening}\n\n${text}\n\n${page.slice(end)}`;
}

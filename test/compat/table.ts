// The tables of docs/reference/compatibility.md. The page is the only record, so a run of a few cells is merged into it.
import { boundsOf, markdownTable, withSection } from '../../testbed/markdown.js';
import type { Cell, Verdict } from './cells.js';

export interface Result extends Cell {
  server: string;
  client: string;
  feature: string;
}

/** What the page has room for, in its order. */
export interface Shape {
  pairs: [server: string, client: string][];
  features: string[];
}

const MARKS: Record<Verdict, string> = {
  passed: 'yes',
  'passed by the search': 'search',
  'not offered': '–',
  'fails without the balancer': 'pair',
  failed: '**FAILS**',
};
const NOT_RUN = 'not run';
const FAILURE_HEADINGS = ['Server', 'Client', 'Feature', 'Failed with the balancer', 'Without', 'How'];

export function withResult(page: string, { pairs, features }: Shape, result: Result): string {
  const isResult = (...names: string[]): boolean =>
    startsWith(names, [result.server, result.client, result.feature]);

  const [headings = [], ...rows] = tableIn(page, 'table');
  const markOf = (pair: string[], feature: string): string =>
    isResult(...pair, feature)
      ? MARKS[result.verdict]
      : (rows.find((row) => startsWith(row, pair))?.[headings.indexOf(feature)] ?? NOT_RUN);
  const marks = pairs.map((pair) => [...pair, ...features.map((feature) => markOf(pair, feature))]);

  const known = [...failureRows(result), ...tableIn(page, 'failures').filter((row) => !isResult(...row))];
  const failures = pairs.flatMap((pair) =>
    features.flatMap((feature) => known.filter((row) => startsWith(row, [...pair, feature]))),
  );
  page = withSection(page, 'table', markdownTable(['Server', 'Client', ...features], marks));
  return withSection(page, 'failures', markdownTable(FAILURE_HEADINGS, failures));
}

/** `marks` has an entry for each of `probes`. */
export function withProbes(
  page: string,
  { pairs }: Shape,
  probes: readonly string[],
  server: string,
  marks: string[],
): string {
  const known = [[server, ...marks], ...tableIn(page, 'probes')];
  const rows = [...new Set(pairs.map(([name]) => name))].map(
    (name) => known.find((row) => row[0] === name) ?? [name, ...probes.map(() => NOT_RUN)],
  );
  return withSection(
    page,
    'probes',
    markdownTable(['Server', ...probes.map((probe) => `\`${probe}\``)], rows),
  );
}

function failureRows({ server, client, feature, failures }: Result): string[][] {
  if (!failures) return [];
  const { tries, balanced, alone } = failures;
  const ways = [...new Set(balanced)].map((message) => `\`${message.replace(/[`|\s]+/g, ' ')}\``);
  return [
    [
      server,
      client,
      feature,
      `${balanced.length} of ${tries}`,
      `${alone.length} of ${tries}`,
      ways.join('; '),
    ],
  ];
}

const startsWith = (row: string[], names: string[]): boolean =>
  names.every((name, index) => row[index] === name);

/** The headings and the rows. */
function tableIn(page: string, name: string): string[][] {
  const lines = page.slice(...boundsOf(page, name)).split('\n');
  const rows = lines.filter((line) => line.startsWith('|') && !line.startsWith('| ---'));
  return rows.map((line) =>
    line
      .split('|')
      .slice(1, -1)
      .map((cell) => cell.trim()),
  );
}

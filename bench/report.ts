// Figures with their spread, in Markdown tables.

export function quantile(values: readonly number[], q: number): number {
  return values.toSorted((a, b) => a - b)[Math.round(q * (values.length - 1))];
}

export const median = (values: readonly number[]): number => quantile(values, 0.5);

/** The median, and the range that holds the middle half of the rounds. */
export function withSpread(values: readonly number[], digits = 1): string {
  const [low, middle, high] = [0.25, 0.5, 0.75].map((q) => quantile(values, q).toFixed(digits));
  return `${middle} (${low}–${high})`;
}

/** Round by round, so that a slow spell of the machine falls on both sides. */
export function ratios(values: readonly number[], reference: readonly number[]): number[] {
  return values.map((value, round) => value / reference[round]);
}

export function against(values: readonly number[], target: number): string {
  return `≤ ${target}: ${median(values) <= target ? 'met' : 'MISSED'}`;
}

export function printTable(
  title: string,
  header: readonly string[],
  rows: readonly (readonly string[])[],
): void {
  const widths = header.map((_, column) =>
    Math.max(...[header, ...rows].map((row) => (row[column] ?? '').length)),
  );
  const line = (cells: readonly string[]): string =>
    `| ${widths.map((width, column) => (cells[column] ?? '').padEnd(width)).join(' | ')} |`;
  console.log(
    [`\n## ${title}\n`, line(header), line(widths.map((width) => '-'.repeat(width))), ...rows.map(line)].join(
      '\n',
    ),
  );
}

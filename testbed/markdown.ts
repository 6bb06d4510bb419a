/** A Markdown table whose columns line up, so that it also reads well in a terminal. Short rows are padded. */
export function markdownTable(headings: readonly string[], rows: readonly (readonly string[])[]): string {
  const asCells = (row: readonly string[]): string[] =>
    headings.map((_, column) => (row[column] ?? '').replaceAll('|', '\\|').replace(/\s*\n\s*/g, ' '));
  const [head, ...body] = [headings, ...rows].map(asCells);
  const widths = head.map((_, column) => Math.max(3, ...[head, ...body].map((row) => row[column].length)));
  const line = (cells: string[]): string =>
    `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  return [head, widths.map((width) => '-'.repeat(width)), ...body].map(line).join('\n');
}

export function withSection(page: string, name: string, text: string): string {
  const [start, end] = boundsOf(page, name);
  return `${page.slice(0, start)}\n\n${text}\n\n${page.slice(end)}`;
}

/** Of what stands between `<!-- name -->` and `<!-- /name -->`. */
export function boundsOf(page: string, name: string): [start: number, end: number] {
  const [opening, closing] = [`<!-- ${name} -->`, `<!-- /${name} -->`];
  const [start, end] = [page.indexOf(opening), page.indexOf(closing)];
  if (start < 0 || end < start) throw new Error(`The page has lost its ${opening} and ${closing} marks.`);
  return [start + opening.length, end];
}

import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { matches } from '../support/help.js';

/** The manual's pages in a checkout or an installed package, by their paths there. */
export function pagesIn(folder: string): string[] {
  const docs = readdirSync(join(folder, 'docs'), { recursive: true }).map((name) => `docs/${name}`);
  return ['README.md', 'CHANGELOG.md', ...docs.filter((name) => name.endsWith('.md'))];
}

/** As GitHub makes them. */
const anchorsOf = (text: string): string[] =>
  matches(text.replace(/^```.*?^```$/gms, ''), /^#+ (.*)/gm).map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

/** The links in those pages to a file or a heading that is not there. */
export function deadLinks(folder: string): string[] {
  const read = (path: string): string => readFileSync(join(folder, path), 'utf8');
  return pagesIn(folder).flatMap((page) =>
    matches(read(page), /\]\((?!\w+:)([^)]+)/g)
      .filter((target) => {
        const [file, anchor] = target.split('#');
        const path = file ? join(dirname(page), file) : page;
        return !existsSync(join(folder, path)) || (anchor && !anchorsOf(read(path)).includes(anchor));
      })
      .map((target) => `${page}: ${target}`),
  );
}

// The code blocks of the guide and the recipes, as steps. The first line of each says where it runs, or which file it is.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Machine } from '../../testbed/machine.js';
import { projectRoot } from '../../testbed/project.js';

export interface Step {
  hosts: string[];
  /** Where `text` is to be written. Without it, `text` is a script. */
  path?: string;
  text: string;
  /** On the first host. From a `text` block behind the script, in which a line of `...` stands for any lines. */
  output?: RegExp;
}

function patternOf(output: string): RegExp {
  const escaped = (line: string): string => line.replace(/[^\w\s]/g, '\\$&');
  const lines = output.trimEnd().split('\n');
  return new RegExp(
    `^${lines.map((line) => (line === '...' ? '(?:.*\n)*' : `${escaped(line)}\n`)).join('')}$`,
  );
}

const read = (page: string): string => readFileSync(`${projectRoot}docs/${page}.md`, 'utf8');

/** The steps of a page, or of its part before the text `end`. A link to "Apply the change" stands for that page's steps. */
export function stepsOf(page: string, end?: string): Step[] {
  const whole = read(page).replace(/\[Apply the change\]\(change\.md#apply-a-change\)/, () =>
    read('tasks/change'),
  );
  assert.ok(end === undefined || whole.includes(end), `${page} has no "${end}"`);
  const markdown = end === undefined ? whole : whole.slice(0, whole.indexOf(end));
  const steps: Step[] = [];
  for (const [, language, text] of markdown.matchAll(/^```(\w*)\n(.*?)^```$/gms)) {
    if (language === 'text') {
      steps[steps.length - 1].output = patternOf(text);
      continue;
    }
    const heading = /^(?:#|\/\/) (?:On|(\/\S+) on) (.+)/.exec(text);
    if (!heading) throw new Error(`This block does not say where it belongs:\n${text}`);
    steps.push({ hosts: heading[2].split(/, and then on |, | and /), path: heading[1], text });
  }
  return steps;
}

export const titleOf = ({ hosts, path, text }: Step): string =>
  `on ${hosts.join(', ')}: ${path ?? text.split('\n')[1]}`;

/** One host after the other, as a reader would. */
export async function follow(
  site: Record<string, Machine>,
  { hosts, path, text, output }: Step,
): Promise<void> {
  for (const name of hosts) {
    if (path) {
      // An editor makes no folder.
      await site[name].run(`sudo test -d ${dirname(path)}`);
      await site[name].write(path, text);
    } else assert.match(await site[name].run(text), (name === hosts[0] && output) || /^/);
  }
}

// Holds docs/commands.md against the built program's --help.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const PROGRAM = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const PAGE = readFileSync(new URL('../../docs/commands.md', import.meta.url), 'utf8');
const EVERYWHERE = ['--help', '--version'];

const matches = (text, pattern) => [...new Set([...text.matchAll(pattern)].map((match) => match[1]))].sort();

/** Each command that has no subcommands, such as `cid encode`, with its own options. */
async function commandsUnder(...words) {
  const { stdout } = await promisify(execFile)(process.execPath, [PROGRAM, ...words, '--help']);
  const list = /^Commands:\n(.*?)\n\n/ms.exec(stdout)?.[1] ?? '';
  const children = matches(list, new RegExp(`^  ${['quiclb-xdp', ...words].join(' ')} ([a-z-]+)`, 'gm'));
  if (children.length > 0) {
    // yargs answers `completion --help` with the list of all commands.
    const visit = (child) => (child === 'completion' ? [[child, []]] : commandsUnder(...words, child));
    return (await Promise.all(children.map(visit))).flat();
  }
  const options = matches(stdout, /^ {2}(?:-\w, | {4})?(--[a-z-]+)/gm);
  return [[words.join(' '), options.filter((option) => !EVERYWHERE.includes(option))]];
}

/** The same, from the page: a heading names its commands, and the first column of a table their options. */
function documentedCommands() {
  return PAGE.split(/^(?=#+ )/m).flatMap((section) => {
    const options = matches(section, /^\| (?:`-\w`, )?`(--[a-z-]+)/gm);
    return matches(section.split('\n')[0], /`([^`]+)`/g).map((command) => [command, options]);
  });
}

describe('docs/commands.md', () => {
  it('has every command and option of --help, and no others', async function () {
    this.timeout(300_000);
    const actual = Object.fromEntries(await commandsUnder());
    assert.ok(actual['cid encode'].includes('--nonce'), '--help was not understood');
    assert.deepEqual(Object.fromEntries(documentedCommands()), actual);
    for (const option of EVERYWHERE) assert.ok(PAGE.includes(`\`${option}\``), option);
  });
});

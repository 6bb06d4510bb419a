// The last release's command lines and fields of conf.json, given to today's program.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { projectRoot as today } from '../../testbed/project.js';
import { programIn } from '../../testbed/release.js';
import { commandsOf, helpOf, matches, optionsIn } from '../support/help.js';
import { needsRelease, sharedFile } from '../support/needs.js';
import { assertKept, jsonFields } from './compare.js';

/** Each option, its short form, and each of its choices. */
function flagsIn(command, help) {
  const choices = help.split(/^(?= +(?:-\w, )?--)/m).flatMap((entry) => {
    const list = /\[choices:([^\]]*)\]/.exec(entry)?.[1].replace(/\s/g, '') ?? '';
    return matches(list, /"(.*?)"/g).map((choice) => `${optionsIn(entry)[0] ?? 'argument'} ${choice}`);
  });
  const shortForms = matches(help, /^ +(-\w, --[a-z-]+)/gm);
  return ['', ...optionsIn(help), ...shortForms, ...choices].map((flag) => `${command} ${flag}`);
}

/** Each path of a JSON schema that leads to a field, and each value that a field offers. */
function schemaFields(schema, path = '') {
  const alternatives = [...(schema.anyOf ?? []), ...(schema.oneOf ?? []), ...(schema.allOf ?? [])];
  return [
    path,
    ...(schema.enum ?? []).map((value) => `${path} = ${value}`),
    ...alternatives.flatMap((each) => schemaFields(each, path)),
    ...(schema.items ? schemaFields(schema.items, `${path}[]`) : []),
    ...Object.entries(schema.properties ?? {}).flatMap(([key, each]) => schemaFields(each, `${path}.${key}`)),
  ];
}

describe("the last release's commands and files", function () {
  this.timeout(180_000);
  let release, folder;

  const run = async (root, args, cwd = folder) =>
    (await promisify(execFile)(process.execPath, [programIn(root), ...args], { cwd })).stdout;
  const runBoth = (args, cwd?) => Promise.all([release, today].map((root) => run(root, args, cwd)));
  const write = (name, text) => writeFileSync(join(folder, name), text, { mode: 0o600 });
  const read = (root, name) => readFileSync(join(root, name), 'utf8');

  before(function () {
    release = needsRelease(this);
    folder = mkdtempSync(join(tmpdir(), 'quiclb-'));
    write('cid.key', '8f95f09245765f80256934e50c66207f\n');
  });

  after(() => folder && rmSync(folder, { recursive: true }));

  it('has every command, option and choice', async () => {
    const commands = await commandsOf(programIn(release));
    const todays = await Promise.all(
      commands.map(async ([command]) =>
        flagsIn(command, await helpOf(programIn(today), ...command.split(' '))),
      ),
    );
    assertKept(
      commands.flatMap(([command, help]) => flagsIn(command, help)),
      todays.flat(),
      120,
    );
  });

  it('has every field and choice of conf.json', () => {
    const fields = (root) => schemaFields(JSON.parse(read(root, 'schema/conf.schema.json')));
    assertKept(fields(release), fields(today), 60);
  });

  it('makes and reads the same CIDs, with every JSON field', async () => {
    write('fleet.json', read(release, 'examples/fleet/conf.json'));
    const options = ['-c', 'fleet.json', '--service', 'direct', '--json'];
    const cid = async (...args) => {
      const [before, now] = (await runBoth(['cid', ...args, ...options])).map((text) => JSON.parse(text));
      assertKept(jsonFields(before), jsonFields(now), 4);
      return [before, now].map((answer) => /"cid":"(\w+)"/.exec(JSON.stringify(answer))?.[1]);
    };
    const [before, now] = await cid('encode', 'web-2', '--nonce', '0102030405060708');
    assert.equal(now, before);
    await cid('decode', before);
  });

  it('imports an nginx-quic-lb file to the same conf.json', async function () {
    const [before, now] = await runBoth(
      ['import', 'conf/quic_lb.conf'],
      sharedFile(this, 'samples/nginx-quic-lb-2020'),
    );
    assert.deepEqual(JSON.parse(now), JSON.parse(before));
  });
});

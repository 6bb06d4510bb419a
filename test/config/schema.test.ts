import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { Ajv } from 'ajv';
import { toConfJson } from '../../src/config/index.js';
import { FULL, inScratchFolder, KEY, parse, save, withService } from './helpers.js';

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');

describe('the JSON Schema', () => {
  const schema = JSON.parse(read('schema/conf.schema.json'));

  it('passes good files and flags bad ones', () => {
    const isValid = new Ajv({ allowUnionTypes: true }).compile(schema);
    for (const good of [
      FULL,
      withService({ servers: ['::1'] }),
      toConfJson(parse(FULL).config, { explicit: true }),
    ]) {
      assert.ok(isValid(good), JSON.stringify(isValid.errors));
    }
    const bad = [
      { forwrad: 'l2' },
      { listen: {} },
      { health: { rize: 1 } },
      { servers: [{ address: '::1', sid: 1 }] },
    ];
    for (const settings of bad) assert.ok(!isValid(withService(settings)), JSON.stringify(settings));
  });

  it('has no key that the manual leaves out', () => {
    const keysOf = (node) =>
      typeof node === 'object'
        ? [...Object.keys(node.properties ?? {}), ...Object.values(node).flatMap(keysOf)]
        : [];
    const manual = read('docs/reference/configuration.md');
    assert.deepEqual(
      keysOf(schema).filter((key) => !manual.includes(`${key}\``) && !manual.includes(`\`${key}.`)),
      [],
    );
  });
});

describe('the examples in the manual', () => {
  inScratchFolder();

  for (const page of ['reference/configuration', 'tasks/migrate']) {
    it(`load without a warning, in ${page}.md`, () => {
      save('cid.key', KEY);
      const [, example] = /```jsonc\n([^]*?)```/.exec(read(`docs/${page}.md`));
      assert.deepEqual(parse(example).warnings, []);
    });
  }
});

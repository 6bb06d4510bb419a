// The files that users stored with each release, given to today's program and library.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { projectRoot as today } from '../../testbed/project.js';
import { programIn, RELEASES } from '../../testbed/release.js';
import { matches } from '../support/help.js';
import { needsRelease } from '../support/needs.js';
import { assertKept, jsonFields } from './compare.js';

const PAGES = ['README.md', 'docs/configuration.md', 'docs/migration.md'];
const FILES = ['examples/fleet/conf.json', 'scripts/lab/conf.json'];

for (const { commit } of RELEASES) {
  describe(`files that were stored with ${commit}`, function () {
    this.timeout(180_000);
    let release, folder;

    const run = (root, ...args) =>
      promisify(execFile)(process.execPath, [programIn(root), ...args], { cwd: folder });
    const write = (name, text) => writeFileSync(join(folder, name), text, { mode: 0o600 });
    const read = (name) => readFileSync(join(release, name), 'utf8');

    before(function () {
      release = needsRelease(this, commit);
      folder = mkdtempSync(join(tmpdir(), 'quiclb-'));
      write('cid.key', '8f95f09245765f80256934e50c66207f\n');
      write('host.key', Buffer.alloc(32, 0x9c));
    });

    after(() => folder && rmSync(folder, { recursive: true }));

    it('accepts its example configurations, and the file that its init writes', async () => {
      const blocks = PAGES.flatMap((page) => matches(read(page), /^```jsonc?\n(\{\n.*?)^```/gms));
      assert.equal(blocks.length, PAGES.length);
      const names = [...blocks, ...FILES.map(read)].map((text, index) => {
        write(`${index}.json`, text.replace(/"\/[^"]*\.key"/g, '"host.key"'));
        return `${index}.json`;
      });
      await run(release, 'init', '-c', 'init.json');
      await Promise.all([...names, 'init.json'].map((name) => run(today, 'check', '-c', name)));
    });

    it("loads the same server, and counts on from the release's nonce file", async () => {
      const [old, now] = await Promise.all(
        [release, today].map((root) => import(join(root, 'dist/index.js'))),
      );
      write('conf.json', read(FILES[0]));
      const conf = join(folder, 'conf.json');
      const options = { service: 'nat', server: 'web-1', nonceFile: join(folder, 'nonces') };
      const [before, after] = [await old.loadServer(conf, options), await now.loadServer(conf, options)];
      assertKept(jsonFields(before), jsonFields(after), 6);

      const nonceOf = ({ cids }) => old.decodeCid(before.cidConfigs, cids.next()).nonce.readBigUInt64BE();
      assert.equal(BigInt.asUintN(63, nonceOf(after) - nonceOf(before)), 65_536n);
    });
  });
}

// The README's claims, beside what the program does and what the compatibility run found.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { projectRoot } from '../../testbed/project.js';
import { inScratchFolder } from '../config/helpers.js';
import { nginxConf, readNginx } from '../config/nginx-helpers.js';

const read = (path: string): string => readFileSync(projectRoot + path, 'utf8');
const rowsOf = (path: string): string[][] =>
  read(path)
    .split('\n')
    .filter((line) => line.startsWith('|'))
    .map((line) =>
      line
        .split('|')
        .slice(1, -1)
        .map((cell) => cell.trim()),
    );

describe('the README', () => {
  inScratchFolder();

  it("names the common parts of nginx's files that do not run unchanged", async () => {
    const [claim] = /run unchanged[^]*?\n\n/.exec(read('README.md'));
    const plain = { servers: 'server 192.0.2.21:8443;', file: '' };
    await readNginx(nginxConf(plain));
    for (const [name, conf] of Object.entries({
      proxy_protocol: nginxConf({ ...plain, extra: 'proxy_protocol on;' }),
      limit_conn: nginxConf({ ...plain, extra: 'limit_conn clients 10;' }),
      proxy_pass: nginxConf(plain).replace(/proxy_pass \w+/, 'proxy_pass $$backend'),
    })) {
      await assert.rejects(readNginx(conf), new RegExp(name));
      assert.ok(claim.includes(`\`${name}\``), name);
    }
  });

  it('says that clients of nginx may migrate only if Chromium is seen to', () => {
    const table = rowsOf('docs/reference/compatibility.md');
    const chromium = table.find(([server, client]) => server === 'nginx' && client === 'Chromium');
    const [, , claim] = rowsOf('README.md').find(([server]) => server.startsWith('Stock nginx'));
    assert.equal(claim === 'Yes', chromium[table[0].indexOf('Migration')] === 'yes');
  });
});

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { decodeCid } from '../../src/quic/cid/index.js';
import { hex, inScratchFolder, KEY, parse, save } from './helpers.js';

const page = readFileSync(new URL('../../docs/tasks/routable-cids.md', import.meta.url), 'utf8');
const servicesIn = (text) =>
  [...text.matchAll(/```jsonc\n(\{[^]*?)```/g)].map(([, service]) => `{ "services": [${service}] }`);

describe('the set-ups of docs/tasks/routable-cids.md', () => {
  inScratchFolder();

  it('load without a warning', () => {
    save('cid.key', KEY);
    assert.equal(servicesIn(page).length, 5);
    for (const example of servicesIn(page)) assert.deepEqual(parse(example).warnings, [], example);
  });

  it("route the 17-octet CID of a server for AWS NLB by that server's ID in base64", () => {
    const section = page.slice(page.indexOf('## Servers set up for AWS NLB'));
    const id = Buffer.from(/echo (\S+)/.exec(section)[1], 'base64');
    const [{ cidConfigs, servers }] = parse(servicesIn(section)[0]).config.services;
    const cid = Buffer.concat([hex('00'), id, hex('a1a2a3a4a5a6a7a8')]);
    assert.deepEqual(decodeCid(cidConfigs, cid).sid, servers[0].sids[0].sid);
  });
});

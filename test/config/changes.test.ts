import assert from 'node:assert/strict';
import { describeChanges, withoutKeys } from '../../src/config/write/changes.js';
import { parseConfig, toConfJson } from '../../src/config/index.js';

const [KEY, OTHER_KEY, IV, HOST_KEY] = ['a1'.repeat(16), 'b2'.repeat(16), 'c3'.repeat(12), 'd4'.repeat(32)];
const cidConfig = (conf_id: number, key = KEY) => ({ conf_id, sid_len: 2, nonce_len: 6, key });
const server = (n: number, rest = {}) => ({
  name: `web-${n}`,
  address: `192.0.2.2${n}`,
  sid: `000${n}`,
  ...rest,
});
const web = (rest = {}) => ({
  name: 'web',
  listen: '192.0.2.10:443',
  forward: 'l2',
  cid_configs: [cidConfig(0), cidConfig(1)],
  servers: [server(1), server(2)],
  ...rest,
});
const config = (services: object[], rest = {}) => parseConfig(JSON.stringify({ services, ...rest })).config;
const changesTo = (rest: object): string[] => describeChanges(config([web()]), config([web(rest)]));

describe('the changes of a reload', () => {
  it('are none for another order of servers, or a default that is written out', () => {
    assert.deepEqual(changesTo({ servers: [server(2), server(1, { weight: 1 })] }), []);
  });

  it('name each server and field', () => {
    const rest = {
      listen: ['192.0.2.10:443', '192.0.2.11:443'],
      servers: [server(1, { weight: 2 }), server(3)],
      health: { fall: 5 },
    };
    assert.deepEqual(changesTo(rest), [
      '+ service web: listen 192.0.2.11:443',
      '- service web: server web-2 (192.0.2.22)',
      '~ service web: server web-1: weight 1 -> 2',
      '+ service web: server web-3 (192.0.2.23)',
      '~ service web: health: fall 3 -> 5',
    ]);
  });

  it('include services and the top level, as printable text', () => {
    const other = { name: 'a\x1b[2J', listen: ':53', servers: [{ address: '192.0.2.53' }] };
    assert.deepEqual(describeChanges(config([web()]), config([other], { table_size: 65_536 })), [
      '~ table_size 262144 -> 65536',
      '- service web',
      '+ service a\\u001b[2J',
    ]);
  });

  it('tell of a new key and of a rotation, and show no key', () => {
    assert.deepEqual(changesTo({ cid_configs: [cidConfig(1, OTHER_KEY), cidConfig(0)] }), [
      '~ service web: CID config 1: key <hidden>',
      '~ service web: CID config 1 is now the first',
    ]);
    const [line] = changesTo({
      retry: { token_format: 'shared-state', keys: [{ seq: 0, key: KEY, iv: IV }] },
    });
    assert.match(line, /^\+ service web: retry .*"key":"<hidden>","iv":"<hidden>"/);
  });
});

describe('a configuration without its keys', () => {
  it('has no key of any kind, and all else', () => {
    const services = [
      web({ retry: { token_format: 'shared-state', keys: [{ seq: 0, key: OTHER_KEY, iv: IV }] } }),
      web({
        name: 'nginx',
        listen: '192.0.2.11:443',
        retry: { token_format: 'nginx', host_key: [HOST_KEY, KEY] },
        servers: [server(1, { host_key: OTHER_KEY }), server(2)],
      }),
    ];
    const text = withoutKeys(toConfJson(config(services), { explicit: true }));
    assert.doesNotMatch(text, /[0-9a-f]{16}/);
    assert.deepEqual(JSON.parse(text).services[0].servers[1].sid, '0002');
  });
});

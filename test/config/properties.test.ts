import assert from 'node:assert/strict';
import fc from 'fast-check';
import { ConfigError, parseConfig } from '../../src/config/index.js';
import { summarise } from '../../src/config/write/summary.js';
import { printable } from '../../src/config/values/text.js';
import { allowLongRun, PROPERTY } from '../support/properties.js';
import { assertRoundTrip, FULL, inScratchFolder, IV, KEY, save } from './helpers.js';
import { nginxConf, PLAINTEXT, readNginx } from './nginx-helpers.js';

/** A reader gives a model that survives being written back, or a clear error. Neither shows a key or a control character. */
async function assertValueOrClearError(read) {
  let lines;
  try {
    const { config, warnings } = await read();
    assertRoundTrip(config);
    const summary = summarise(config).split('\n');
    // What a user gives as a name or a server ID is shown as one.
    lines = [...warnings, ...summary.map((line) => line.replaceAll(KEY, ''))];
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    assert.ok(error.problems.length > 0);
    for (const { cause, remedy } of error.problems) assert.ok(cause && remedy, error.message);
    lines = error.message.split('\n');
  }
  for (const line of lines) {
    assert.equal(line, printable(line));
    assert.doesNotMatch(line, new RegExp(`${KEY}|\\[object |: undefined|NaN`));
  }
}

function pathsIn(value, path = []) {
  if (typeof value !== 'object') return [path];
  return [path, ...Object.entries(value).flatMap(([key, child]) => pathsIn(child, [...path, key]))];
}

const valueAt = (document, path) => path.reduce((value, step) => value?.[step], document);

/** The document with a few values removed, replaced, or moved to other keys. */
function mutated(document, words) {
  const paths = pathsIn(document).slice(1);
  const values = fc.oneof(
    fc.constantFrom(undefined, null, true, false, [], {}, [[]], [null], '', '\x1b[2J', KEY, ...words),
    fc.integer({ min: -1, max: 21 }),
    fc.constantFrom(...paths).map((path) => valueAt(document, path)),
    fc.jsonValue({ maxDepth: 2 }),
  );
  const keys = fc.constantFrom(
    ...paths.map((path) => path.at(-1)),
    '__proto__',
    'constructor',
    'route_mode',
    'cid_format',
  );
  const edit = fc.tuple(fc.constantFrom(...paths), values, fc.option(keys, { freq: 2 }));
  return fc.array(edit, { minLength: 1, maxLength: 3 }).map((edits) => {
    const copy = structuredClone(document);
    for (const [path, value, otherKey] of edits) {
      const holder = valueAt(copy, path.slice(0, -1));
      if (typeof holder !== 'object' || holder === null) continue;
      const property = {
        value: structuredClone(value),
        enumerable: true,
        writable: true,
        configurable: true,
      };
      Object.defineProperty(holder, otherKey ?? path.at(-1), property);
    }
    return JSON.stringify(copy);
  });
}

/** The text with a few stretches replaced. */
function spliced(text, fragments) {
  const edit = fc.tuple(
    fc.nat(text.length),
    fc.nat(12),
    fc.oneof(fc.constantFrom(...fragments), fc.string({ unit: 'binary', maxLength: 3 })),
  );
  return fc
    .array(edit, { minLength: 1, maxLength: 3 })
    .map((edits) =>
      edits.reduce((all, [at, length, added]) => all.slice(0, at) + added + all.slice(at + length), text),
    );
}

describe('any input gives a value or a clear error', function () {
  allowLongRun(this);
  inScratchFolder();
  const holdsFor = (inputs, read) =>
    fc.assert(
      fc.asyncProperty(inputs, (input) => assertValueOrClearError(() => read(input))),
      PROPERTY,
    );

  it('in the values of conf.json', () => {
    const words = [
      'mvfst',
      'msquic',
      'draft-07',
      'nginx-quic-lb',
      'block_cipher',
      'dnat',
      'l2',
      ':443',
      '::1',
      '1h',
    ];
    return holdsFor(mutated(FULL, words), parseConfig);
  });

  it('in the text of conf.json', () =>
    holdsFor(spliced(JSON.stringify(FULL), [...'{}[]",:\\', '/*', '']), parseConfig));

  it('in nginx.conf', () => {
    save('lb.json', [PLAINTEXT]);
    const text = nginxConf({
      servers: 'server 192.0.2.21:8443 sid=ab weight=2; server one.example:1 hexsid=0102 down;',
      extra: 'proxy_timeout 1m; quic_lb_proxy_protocol on; proxy_requests 1;',
      stream: 'server { listen [::]:1-3 quic; proxy_pass 192.0.2.9:1; }',
    });
    const fragments = [
      ...'{};"\'#\\$= ',
      '',
      ' {} ',
      '; a_by_lua_block {',
      '; include l*;',
      '; include [;',
      '; server;',
      '; upstream;',
    ];
    return holdsFor(fc.oneof(spliced(text, fragments), fc.string({ unit: 'binary' })), readNginx);
  });

  it("in nginx-quic-lb's JSON file", () => {
    const key = {
      retry_key_seq: 0,
      retry_token_key: KEY.slice(16),
      retry_token_iv_material: IV.slice(12),
      retry_token_life_time: 9,
    };
    const entries = [
      {
        ...PLAINTEXT,
        retry_service_ctx: {
          retry_method: 'shared_state',
          retry_mode: 'active',
          retry_token_enc_info: [key],
        },
      },
      {
        conf_id: 1,
        route_mode: 'stream_cipher',
        route_ctx: { sid_len: 3, nonce_len: 4, enc_key: KEY, use_hex: true },
      },
      { conf_id: 2, route_mode: 'block_cipher', sid_len: 14 },
    ];
    return holdsFor(
      mutated(entries, ['no_state', 'inactive']),
      (text) => (save('lb.json', text), readNginx(nginxConf())),
    );
  });
});

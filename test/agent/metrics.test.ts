import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { FAMILIES } from '../../src/agent/metrics/families.js';
import { parseMetricsAddress } from '../../src/agent/metrics/listener.js';
import { layouts } from '../../src/balancer/layouts.js';
import { SERVER_STATES } from '../../src/balancer/observe/status.js';
import { UsageError } from '../../src/errors.js';
import { needs } from '../support/needs.js';
import { projectRoot } from '../../testbed/netns.js';

const read = (path: string): string => readFileSync(projectRoot + path, 'utf8');
const enumerators = (type: string, prefix: string): string[] =>
  [...layouts().enum(type).keys()]
    .filter((name) => name.startsWith(prefix))
    .map((name) => name.slice(prefix.length).toLowerCase());

describe('the address of --metrics', () => {
  it('is a host and a port, or a port after a colon', () => {
    assert.deepEqual(
      ['192.0.2.1:80', '[::1]:65535', 'lb-1.example.com:1', ':9464'].map(parseMetricsAddress),
      [
        { host: '192.0.2.1', port: 80 },
        { host: '::1', port: 65535 },
        { host: 'lb-1.example.com', port: 1 },
        { host: undefined, port: 9464 },
      ],
    );
  });

  it('is nothing that could listen more widely than meant', () => {
    const bad = [
      '',
      '9464',
      '::1:9464',
      '0:9464',
      '0x0:9464',
      '192.0.2:9464',
      '192.0.2.1',
      '192.0.2.1:0',
      ':65536',
      ':1e3',
      'http://a:1',
    ];
    for (const text of bad) assert.throws(() => parseMetricsAddress(text), UsageError, text);
  });
});

describe('examples/monitoring', () => {
  it('has alert rules that promtool accepts, and that fire when they should', function () {
    needs(this, 'promtool');
    execFileSync('promtool', ['check', 'rules', `${projectRoot}examples/monitoring/alerts.yml`]);
    execFileSync('promtool', ['test', 'rules', `${projectRoot}test/agent/alerts.test.yml`]);
  });

  it('names only metrics, reasons and states that exist', () => {
    const text =
      read('examples/monitoring/alerts.yml') +
      read('examples/monitoring/dashboard.json').replaceAll('\\"', '"');
    const selected = [...text.matchAll(/(?:reason|state|event)=~"(.*?)"/g)].flatMap(([, choices]) =>
      choices.split('|'),
    );
    const known = [
      ...FAMILIES.map(({ name }) => name),
      ...enumerators('outcome', 'DROP_'),
      ...enumerators('agent_count', 'AGENT_DROP_'),
      ...enumerators('event', 'EVENT_'),
      ...SERVER_STATES,
    ];
    assert.ok(selected.length > 0);
    assert.deepEqual(
      [...text.match(/quiclb_\w+/g), ...selected].filter(
        (name) => !known.includes(name.replace(/_(bucket|sum|count)$/, '')),
      ),
      [],
    );
  });
});

describe('the manual', () => {
  // The names are public, so this also keeps an enumerator from being renamed by accident.
  const tables = {
    'Server states': () => [...SERVER_STATES],
    Metrics: () => FAMILIES.map(({ name }) => name),
    Outcomes: () => enumerators('outcome', '').filter((name) => !name.startsWith('drop_')),
    'Drop reasons': () => enumerators('outcome', 'DROP_'),
    'Drop reasons of Retry': () => enumerators('agent_count', 'AGENT_DROP_'),
    Events: () => enumerators('event', 'EVENT_'),
  };
  for (const [heading, names] of Object.entries(tables)) {
    it(`has a row for each of the ${heading.toLowerCase()}, and no other`, () => {
      const section = (read('docs/reference/metrics.md') + read('docs/reference/status.md'))
        .split(/^#+ /m)
        .find((each) => each.startsWith(`${heading}\n`));
      const rows = [...section.matchAll(/^\| `(\w+)`/gm)].map(([, name]) => name);
      assert.deepEqual(rows.sort(), names().sort());
    });
  }
});

// What a Retry and an admission cost, here and in nginx-quic-lb, on one core and under the same flood.

import assert from 'node:assert/strict';
import { parseHeader } from '../src/quic/header.js';
import { capture } from '../testbed/capture.js';
import { floodResult } from '../testbed/initial-flood.js';
import { printTable, ratios, withSpread } from './report.js';
import {
  cpuSpent,
  prepareFlood,
  senderAndBalancer,
  SERVER,
  startRetrying,
  type Pinned,
  type RetrySetup,
} from './retry-rig.js';

/** Unanswered Initials, for both programs: what nginx-quic-lb's socket is sure to hold. */
const IN_FLIGHT = 128;
const UDP_PAYLOAD_START = 42;

const WORK = {
  retry: { title: 'A Retry', count: 25_600, withTokens: false, answer: 'retry', filter: 'udp src port 443' },
  admission: {
    title: 'Admitting a token',
    count: 6400,
    withTokens: true,
    answer: 'initial',
    filter: `udp dst port ${SERVER.port}`,
  },
} as const;

type Work = keyof typeof WORK;

interface Round {
  /** Kernel and process together, for each Initial that was answered. */
  readonly cpuNs: number;
  /** The part of that spent receiving, which includes the XDP program. */
  readonly receiveNs: number;
  readonly lost: number;
}

/** Every round counts, whatever it loses. */
async function timeRound(pinned: Pinned, work: Work): Promise<Round> {
  const { count, withTokens } = WORK[work];
  const flood = await prepareFlood(pinned, { count, withTokens, seconds: 10, window: IN_FLIGHT });
  const before = cpuSpent(pinned);
  flood.child.stdin.end();
  await flood.line('sent');
  const after = cpuSpent(pinned);
  const { sent, received } = await floodResult(flood);
  const receiveNs = (after.receiver - before.receiver) / received;
  return { cpuNs: receiveNs + (after.process - before.process) / received, receiveNs, lost: sent - received };
}

/** Checks that the answers are what they should be, and warms the JIT up. */
async function rehearse(pinned: Pinned, work: Work): Promise<void> {
  const sample = await capture(pinned.near, `${WORK[work].filter} and udp[6:2] & 0xff = 0`);
  await timeRound(pinned, work);
  const types = (await sample.stop()).map((frame) => {
    const header = parseHeader(frame.subarray(UDP_PAYLOAD_START));
    return header?.form === 'long' && header.type;
  });
  assert.deepEqual([...new Set(types)], [WORK[work].answer]);
}

type Results = Record<Work, Round[]>;

/** The services take turns, so that a slow spell of the machine falls on all of them. */
async function measure(setups: readonly RetrySetup[], rounds: number): Promise<Results[]> {
  const labs = setups.map(() => senderAndBalancer());
  const results = setups.map((): Results => ({ retry: [], admission: [] }));
  try {
    const running: Pinned[] = [];
    for (const [index, lab] of labs.entries()) running.push(await startRetrying(lab, setups[index]));
    for (const work of Object.keys(WORK) as Work[]) {
      for (const pinned of running) await rehearse(pinned, work);
      for (let round = 0; round < rounds; round++)
        for (const [index, pinned] of running.entries())
          results[index][work].push(await timeRound(pinned, work));
    }
    return results;
  } finally {
    for (const lab of labs) await lab.net.close();
  }
}

export async function benchRetry(rounds: number, nginxQuicLb?: string): Promise<void> {
  const cases: [string, RetrySetup][] = [
    ['nginx-quic-lb tokens', {}],
    ['shared-state tokens, four-pass CIDs', { format: 'shared-state', encryptedCids: true }],
    ['nginx tokens, swapped behind nat', { format: 'nginx' }],
  ];
  if (nginxQuicLb) cases.unshift(['nginx-quic-lb itself', { nginxQuicLb }]);
  const setups = cases.map(([, setup]) => setup);
  const results = (await measure(setups, rounds)).map((measured, index) => ({
    name: cases[index][0],
    measured,
  }));

  for (const work of Object.keys(WORK) as Work[]) {
    const peer = nginxQuicLb ? results[0].measured[work] : undefined;
    const cpuOf = (measured: Round[]): number[] => measured.map(({ cpuNs }) => cpuNs);
    printTable(
      `${WORK[work].title}, with ${IN_FLIGHT} Initials in flight`,
      ['Service', 'CPU for each, ns', 'Of that, receiving', '× nginx-quic-lb', 'Lost'],
      results.map(({ name, measured: { [work]: measured } }) => [
        name,
        withSpread(cpuOf(measured), 0),
        withSpread(
          measured.map(({ receiveNs }) => receiveNs),
          0,
        ),
        peer && measured !== peer ? withSpread(ratios(cpuOf(measured), cpuOf(peer)), 2) : '',
        String(measured.reduce((sum, { lost }) => sum + lost, 0)),
      ]),
    );
  }
}

// Why a joined server does not answer, and what to do about it.

import type { SlottedServer } from '../../compile/slots.js';
import type { Service } from '../../config/model.js';
import type { Balancer } from '../balancer.js';

/** The kernel's state holds a silence's place in this list, from 1, and `status --json` its name. Only append. */
const SILENCES = [
  'no_answer',
  'not_joined',
  'unknown_service',
  'wrong_key',
  'firewall',
  'unreachable',
] as const;
export type Silence = (typeof SILENCES)[number];

/** What the agent's heartbeats have found. Undefined for a server that answers them. */
export function recordedSilence(balancer: Balancer, { slot }: SlottedServer): Silence | undefined {
  return SILENCES[balancer.serverState(slot).get('silence') - 1];
}

export function recordSilence(
  balancer: Balancer,
  { slot }: SlottedServer,
  silence: Silence | undefined,
): void {
  balancer.serverState(slot).set('silence', silence ? 1 + SILENCES.indexOf(silence) : 0);
}

/** `cause` completes "server NAME ...". */
export function explainSilence(
  silence: Silence,
  { tunnel: { port } }: Service,
): { cause: string; remedy: string } {
  const allow = `Allow UDP port ${port} both ways between the balancers and the servers`;
  const join = 'run there: quiclb-xdp join, or systemctl reload-or-restart quiclb-xdp-join';
  const explanations: Record<Silence, [cause: string, remedy: string]> = {
    not_joined: ['has not joined', `Give it this conf.json, and ${join}`],
    unknown_service: ['has joined, but not this service', `Give it this conf.json, and ${join}`],
    wrong_key: ['has another "tunnel" key', `Give it this balancer's key, and ${join}`],
    firewall: [`is behind a firewall that refuses UDP port ${port}`, `${allow}.`],
    unreachable: ['cannot be reached', 'Check its address, and that it is up.'],
    no_answer: [
      `does not answer on UDP port ${port}: it is down, or that port is blocked`,
      `${allow}, and check on it: quiclb-xdp join --status`,
    ],
  };
  const [cause, remedy] = explanations[silence];
  return { cause, remedy };
}

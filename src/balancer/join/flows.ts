// The open connections of joined servers. The balancer keeps no record of them, so it asks each server.

import type { SlottedServer, SlottedService } from '../../compile/slots.js';
import type { Server, Service } from '../../config/model.js';
import { OperatorError } from '../../errors.js';
import { listFlows, type ListedFlow, type Question, type Report } from '../../tunnel/messages.js';
import type { Balancer } from '../balancer.js';
import { addresseeOf, Questioner, type Silence } from './questioner.js';
import { explainSilence } from './silence.js';

export interface ServerFlows {
  readonly service: Service;
  readonly server: Server;
  readonly flows: readonly ListedFlow[];
  /** It has not given the whole list. */
  readonly silence?: Silence;
}

const SERVERS_AT_ONCE = 64;

class Unanswered extends OperatorError {
  constructor(readonly silence: Silence) {
    super(silence);
  }
}

/** For those of `servers` that are in `join` services. */
export async function joinedFlows(balancer: Balancer, servers: ReadonlySet<Server>): Promise<ServerFlows[]> {
  const asked = balancer.services
    .filter(({ service }) => service.forward === 'join')
    .flatMap((slotted) =>
      slotted.servers.filter(({ server }) => servers.has(server)).map((each) => ({ slotted, each })),
    );
  if (asked.length === 0) return [];
  const questioner = new Questioner();
  const results: ServerFlows[] = [];
  const work = async (): Promise<void> => {
    for (let next; (next = asked.shift());)
      results.push(await listOne(balancer, questioner, next.slotted, next.each));
  };
  try {
    await Promise.all(Array.from({ length: SERVERS_AT_ONCE }, work));
    return results;
  } finally {
    questioner.close();
  }
}

async function listOne(
  balancer: Balancer,
  questioner: Questioner,
  slotted: SlottedService,
  each: SlottedServer,
): Promise<ServerFlows> {
  const result = { service: slotted.service, server: each.server, flows: [] as ListedFlow[] };
  const addressee = addresseeOf(balancer, slotted, each);
  if (!addressee) return { ...result, silence: 'unreachable' };
  const ask = async (question: Question): Promise<Report> => {
    const answer = await questioner.ask(addressee, question);
    if (typeof answer === 'string') throw new Unanswered(answer);
    return answer;
  };
  try {
    for await (const flow of listFlows(addressee, ask)) result.flows.push(flow);
    return result;
  } catch (error) {
    if (error instanceof Unanswered) return { ...result, silence: error.silence };
    throw error;
  }
}

/** A host that has left the service can keep no connection of it. Any other silence leaves the count unknown. */
export function whyUnknown({ service, server, silence }: ServerFlows): string | undefined {
  if (!silence || silence === 'not_joined' || silence === 'unknown_service') return undefined;
  return `the connections of ${server.name} are not known, as it ${explainSilence(silence, service).cause}`;
}

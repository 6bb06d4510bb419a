// The open connections of joined servers. The balancer keeps no record of them, so it asks each server.

import type { Server, Service } from '../../config/model.js';
import { OperatorError } from '../../errors.js';
import { listFlows, type ListedFlow, type Question, type Report } from '../../tunnel/messages.js';
import type { Balancer } from '../balancer.js';
import { addresseeOf, askEach, type Addressee, type Questioner } from './questioner.js';
import { explainSilence, type Silence } from './silence.js';

export interface ServerFlows {
  readonly service: Service;
  readonly server: Server;
  readonly flows: readonly ListedFlow[];
  /** It has not given the whole list. */
  readonly silence?: Silence;
}

class Unanswered extends OperatorError {
  constructor(readonly silence: Silence) {
    super(silence);
  }
}

/** For those of `servers` that are in `join` services. The balancer may be closed while it waits. */
export function joinedFlows(balancer: Balancer, servers: ReadonlySet<Server>): Promise<ServerFlows[]> {
  const asked = balancer.services
    .filter(({ service }) => service.forward === 'join')
    .flatMap((slotted) =>
      slotted.servers
        .filter(({ server }) => servers.has(server))
        .map((each) => ({
          service: slotted.service,
          server: each.server,
          addressee: addresseeOf(balancer, slotted, each),
        })),
    );
  return askEach(asked, listOne);
}

async function listOne(
  { service, server, addressee }: { service: Service; server: Server; addressee?: Addressee },
  questioner: Questioner,
): Promise<ServerFlows> {
  const result = { service, server, flows: [] as ListedFlow[] };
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

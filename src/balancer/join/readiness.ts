// Whether joined servers are ready for another configuration, by asking them with its keys.

import type { Config, Server, Service } from '../../config/model.js';
import { counted, printable } from '../../config/values/text.js';
import { routeTo } from '../../kernel/netlink/routes.js';
import { Question } from '../../tunnel/messages.js';
import { askEach, type Questioner } from './questioner.js';
import { explainSilence, type Silence } from './silence.js';

const MAX_NAMED_SERVERS = 5;

interface Member {
  readonly service: Service;
  readonly server: Server;
}

/** One warning for each service and cause. It asks only the servers whose tunnel would change. */
export async function unreadyServers(running: Config, next: Config): Promise<string[]> {
  const unchanged = new Set(membersOf(running).map(tunnelOf));
  const asked = membersOf(next).filter((each) => !each.server.down && !unchanged.has(tunnelOf(each)));
  const silences = await askEach(asked, silenceOf);
  return next.services.flatMap((service) =>
    [...new Set(silences)].flatMap((silence) => {
      const names = asked
        .filter((each, index) => each.service === service && silences[index] === silence)
        .map(({ server }) => server.name);
      if (!silence || names.length === 0) return [];
      const more = names.splice(MAX_NAMED_SERVERS).length;
      const { cause, remedy } = explainSilence(silence, service);
      const list = names.join(', ') + (more > 0 ? ` and ${counted(more, 'other')}` : '');
      return printable(
        `no client of service ${service.name} would reach ${list}: ${names.length > 1 ? 'each' : 'it'} ${cause}. ${remedy}`,
      );
    }),
  );
}

function membersOf({ services }: Config): Member[] {
  return services
    .filter(({ forward }) => forward === 'join')
    .flatMap((service) => service.servers.map((server) => ({ service, server })));
}

function tunnelOf({ service: { tunnel, listen }, server }: Member): string {
  return JSON.stringify([tunnel.keys, tunnel.port, listen, server.address]);
}

async function silenceOf({ service, server }: Member, questioner: Questioner): Promise<Silence | undefined> {
  const sender = routeTo(server.address)?.source;
  if (!sender) return 'unreachable';
  const { keys = [], port: tunnelPort } = service.tunnel;
  for (const listener of service.listen) {
    const addressee = { keys, listener, server, sender, tunnelPort };
    const answer = await questioner.ask(addressee, Question.check(addressee));
    if (typeof answer === 'string') return answer;
  }
  return undefined;
}
